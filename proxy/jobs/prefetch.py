"""Filling the cache from the origin: a prefetch, or a copy of a bucket onto itself."""

import math
from contextlib import aclosing
from functools import partial

from proxy.cache.prefetch.prefetch import Need, NoRoomError, PrefetchItem, PrefetchOptions
from proxy.cache.validation.listing_merge import CopyState, MergedKey, merge_listing
from proxy.errors import NotFoundError
from proxy.jobs.run import Run
from proxy.jobs.selection import Named, Under
from proxy.jobs.spool import Batches
from proxy.store.index import space
from proxy.store.index.transaction import Transaction
from proxy.store.maintenance import removal
from proxy.store.maintenance.listing import Cached, find_cached

# Small objects that may wait for the disk while the next ones download.
_AWAITING_STORE = 96
# A list of up to this many keys is looked up in the cache before the first is fetched.
_MOST_LOOKED_UP = 1_000_000
_ROW_BYTES = 2048  # enough for what an object adds to the index

_TOO_LARGE = "The selection is larger than the cache, so not all of it can be cached."
_FULL = "The cache is full of this job's objects, so the rest were not fetched."


class PrefetchJob:
    def __init__(self, run: Run) -> None:
        spec = run.spec
        self._run = run
        self._latest = spec.latest or spec.sync
        if spec.snapshot:
            self._bucket = run.cache.views.only(spec.bucket, spec.snapshot)
        else:
            self._bucket = run.cache.views.get(spec.bucket, latest=self._latest)
        self._prunes = spec.sync or (self._bucket.properties.synchronize and not spec.snapshot)
        options = PrefetchOptions(
            self._bucket, self._latest, spec.blob_threshold, spec.num_workers, run.pace
        )
        self._prefetch = run.cache.prefetch(options)
        self._selected_bytes = 0  # of the selection so far
        self._spool = run.spool(PrefetchItem)
        # What the job may fetch before it must wait to learn of all its cached copies. Beyond that
        # it would have to evict, and might hit one of them.
        self._free_room = math.inf

    async def perform(self) -> None:
        run, selection = self._run, self._run.selection
        if not isinstance(selection, Named):
            if await self._has_copies(selection.prefix):
                self._free_room = await run.cache.store.change(space.free_room)
            items = self._spool.ahead(self._listed(selection))
        elif selection.total <= _MOST_LOOKED_UP and await self._has_copies(""):
            self._free_room = 0  # since the objects' sizes are not known
            items = self._spool.ahead(_named(self._keeping_copies(selection.batches)))
        else:
            items = _named(selection.batches)
        await run.each(self._until_full(items), self._fetch, run.spec.num_workers + _AWAITING_STORE)

    async def _has_copies(self, prefix: str) -> bool:
        store, name = self._run.cache.store, self._bucket.name
        async with aclosing(removal.cached_keys(store, name, prefix)) as pages:
            return not self._run.spec.dry_run and bool(await anext(pages, None))

    async def _keeping_copies(self, batches: Batches[str]) -> Batches[str]:
        def find(keys: list[str], transaction: Transaction) -> list[Cached]:
            return find_cached(transaction.db, self._bucket.name, keys)

        async with aclosing(batches):
            async for keys in batches:
                for copy in await self._run.cache.store.change(partial(find, keys)):
                    self._prefetch.keep(copy.id, copy.key, copy.stored)
                yield keys

    async def _listed(self, under: Under) -> Batches[PrefetchItem]:
        """The objects that need work. Pruning follows, so a listing that fails prunes nothing."""
        run, bucket = self._run, self._bucket
        began_at, gone, total = run.now(), run.spool(str), 0
        fresh = self._latest or bucket.properties.validates
        batches = merge_listing(run.cache.store, bucket, under.prefix, fresh=fresh)
        async with aclosing(batches):
            async for batch in batches:
                merged_keys = [merged for merged in batch if under.has(merged.key)]
                await run.pace.step()
                if self._prunes:
                    unlisted = (f.key for f in merged_keys if f.state is CopyState.UNLISTED)
                    await gone.add(key for key in unlisted if not bucket.is_frozen(key))
                sizes = [f.listed.attributes.size for f in merged_keys if f.listed]
                total += len(sizes)
                self._add_size(sum(sizes))
                yield [PrefetchItem.of(f) for f in merged_keys if f.listed and not self._skips(f)]
        run.record.total, run.record.total_bytes = total, self._selected_bytes
        async for keys in gone.drain():
            await run.prune(bucket.name, keys, began_at)

    def _skips(self, merged: MergedKey) -> bool:
        """Keep whatever copy there is. Returns whether that is all there is to do."""
        is_wanted = merged.state is CopyState.SAME or not self._bucket.is_frozen(merged.key)
        if merged.cached and is_wanted and not self._run.spec.dry_run:
            self._prefetch.keep(merged.cached.id, merged.key, merged.cached.stored)
        if has := self._prefetch.has(merged):
            self._run.skip()
        return has

    async def _until_full(self, batches: Batches[PrefetchItem]) -> Batches[PrefetchItem]:
        """Stop once the cache is full, unless the job prunes and so must check every copy."""
        async with aclosing(batches):
            async for items in batches:
                if self._prefetch.prefetched.is_full and not self._prunes:
                    return
                for item in items:
                    self._free_room -= space.disk_cost(item.size or 0) + _ROW_BYTES
                    if self._free_room < 0:
                        await self._spool.is_far_ahead.wait()
                    yield [item]

    async def _fetch(self, item: PrefetchItem) -> None:
        run, prefetch = self._run, self._prefetch
        if prefetch.prefetched.is_full and not prefetch.has_copy(item):
            return run.skip()
        asked_at = run.now()
        try:
            need, size, missing = await (
                prefetch.preview(item) if run.spec.dry_run else prefetch.fetch(item)
            )
        except NoRoomError:
            if not prefetch.prefetched.is_full:
                run.warn(_TOO_LARGE)
                raise
            run.warn(_FULL)
            return run.skip()
        except NotFoundError:
            if self._prunes and not self._bucket.is_frozen(item.key):
                await run.prune(self._bucket.name, [item.key], asked_at)
            if item.size is None and not run.spec.sync:
                raise  # it was asked for by name
            return run.skip()
        if item.size is None:
            self._add_size(size)
        if need is Need.NOTHING:
            return run.skip()
        return await run.did(need, self._bucket.name, item.key, missing)

    def _add_size(self, size: int) -> None:
        self._selected_bytes += size
        if self._selected_bytes > self._run.cache.store.volume.settings.size:
            self._run.warn(_TOO_LARGE)


async def _named(batches: Batches[str]) -> Batches[PrefetchItem]:
    async with aclosing(batches):
        async for keys in batches:
            yield [PrefetchItem(key) for key in keys]
