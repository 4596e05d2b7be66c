"""Copying a selection to another place, and pruning there what the source no longer has."""

from collections import deque
from contextlib import aclosing

import msgspec

from proxy.cache.validation.listing_merge import MergedKey, merge_listing
from proxy.errors import NotFoundError
from proxy.freshness.attributes import Attributes
from proxy.jobs.run import Run
from proxy.jobs.selection import Named, Under
from proxy.jobs.spec import check_key
from proxy.jobs.spool import BATCH, Batches
from proxy.jobs.transfer import Transfers
from proxy.jobs.upload import Upload
from proxy.origin.protocol import Listed, ObjectInfo, ObjectRef


class _Item(msgspec.Struct, array_like=True, frozen=True, gc=False):
    key: str  # at the source
    listed: Attributes | None = None
    may_be_there: bool = True  # False if the listings show that the destination lacks it


class CopyJob:
    def __init__(self, run: Run) -> None:
        spec, buckets = run.spec, run.cache.buckets
        self._run = run
        self._latest = spec.latest or spec.sync
        self._source = run.cache.views.get(spec.bucket, latest=self._latest)
        self._target = buckets.get(spec.to_bucket)
        self._latest |= self._source.properties.validates and self._source.snapshot is None
        self._transfers = Transfers(
            run.cache,
            self._source,
            self._target,
            latest=self._latest,
            threshold=spec.blob_threshold,
        )
        self._to_prune = run.spool(str)
        self._to_delete = run.spool(_Item)

    async def perform(self) -> None:
        run, width, began_at = self._run, self._run.spec.num_workers, self._run.now()
        if isinstance(run.selection, Named):
            items = _named(run.selection.batches)
        else:
            items = run.spool(_Item).ahead(self._listed(run.selection))
        await run.each(items, self._copy, width)
        # Prune last, because an incomplete listing would make objects seem deleted.
        async for keys in self._to_prune.drain():
            await run.prune(self._target.name, keys, began_at)
        await run.each(self._to_delete.drain(), self._delete, width)

    async def _listed(self, under: Under) -> Batches[_Item]:
        run, source, prefix = self._run, self._source, under.prefix
        pages = source.origin.list(source.name, prefix, fresh=self._latest)
        merged_keys = merge_listing(run.cache.store, self._target, self._to(prefix).key, fresh=True)
        waiting: deque[MergedKey] = deque()
        total = weight = 0
        async with aclosing(pages), aclosing(merged_keys):
            async for page in pages:
                for start in range(0, len(page), BATCH):
                    items = []
                    for listed in (
                        each for each in page[start : start + BATCH] if under.has(each.key)
                    ):
                        total, weight = total + 1, weight + listed.attributes.size
                        there = await self._seek(merged_keys, waiting, self._to(listed.key).key)
                        items += self._items_to_copy(listed, there)
                    yield items
                    await run.pace.step()
            if run.spec.sync:
                await self._seek(merged_keys, waiting, None)
        run.record.total, run.record.total_bytes = total, weight

    async def _seek(
        self, merged_keys: Batches[MergedKey], waiting: deque[MergedKey], key: str | None
    ) -> Listed | None:
        """Advance the destination's listing to `key`, or its end. Skipped keys have no source."""
        while True:
            if not waiting:
                waiting.extend(await anext(merged_keys, []))
            if not waiting or (key is not None and waiting[0].key > key):
                return None
            merged = waiting.popleft()
            if merged.key == key:
                return merged.listed
            await self._note_orphan(merged)

    async def _note_orphan(self, merged: MergedKey) -> None:
        spec, under = self._run.spec, self._run.selection
        if isinstance(under, Under) and not under.has(merged.key.removeprefix(spec.to_prefix)):
            return
        if spec.delete_remote and merged.listed:
            # With nothing after the prefix, it is a folder's marker, which no key is copied to.
            if key := merged.key.removeprefix(spec.to_prefix):
                await self._to_delete.add([_Item(key, merged.listed.attributes)])
        elif spec.sync and merged.cached:
            await self._to_prune.add([merged.key])

    def _items_to_copy(self, listed: Listed, there: Listed | None) -> list[_Item]:
        ours = listed.attributes
        if there and self._transfers.are_alike(ours, there.attributes):
            self._run.skip()
            return []
        return [_Item(listed.key, ours, there is not None and there.attributes.size == ours.size)]

    async def _copy(self, item: _Item) -> None:
        run, transfers, to = self._run, self._transfers, self._allowed_target(item.key)
        await run.pace.step()
        asked_at = run.now()
        try:
            source = item.listed or (await transfers.describe(item.key)).facts.attributes
        except NotFoundError:
            if not run.spec.sync:
                raise
            if run.spec.delete_remote and (found := await self._find(to)):
                await self._delete(_Item(item.key, found.attributes))
            else:
                await run.prune(to.bucket, [to.key], asked_at)
            return run.skip()
        found = await self._find(to) if item.may_be_there else None
        if found and transfers.is_copy(item.key, source, found):
            return run.skip()
        size = source.size if run.spec.dry_run else await transfers.copy(item.key, source, to)
        return await run.did("copy", to.bucket, to.key, size)

    async def _delete(self, item: _Item) -> None:
        """Delete at the destination, once the source has said again that it has no such object."""
        to, ref = self._allowed_target(item.key), ObjectRef(self._source.name, item.key)
        try:
            # Not a HEAD, whose 404 does not tell a missing key from a mistyped bucket.
            (await self._source.origin.get(ref, fresh=True)).close()
        except NotFoundError:
            if not self._run.spec.dry_run:
                await Upload(self._run.cache, to).delete()
            size = item.listed.size if item.listed else None
            await self._run.pruned("delete", to.bucket, to.key, size)

    async def _find(self, ref: ObjectRef) -> ObjectInfo | None:
        try:
            return await self._target.origin.head(ref, fresh=True)
        except NotFoundError:
            return None

    def _to(self, key: str) -> ObjectRef:
        return ObjectRef(self._target.name, self._run.spec.to_prefix + key)

    def _allowed_target(self, key: str) -> ObjectRef:
        to = self._to(key)
        check_key(to.key)
        self._run.client.require(to.bucket, to.key)
        return to


async def _named(batches: Batches[str]) -> Batches[_Item]:
    async with aclosing(batches):
        async for keys in batches:
            yield [_Item(key) for key in keys]
