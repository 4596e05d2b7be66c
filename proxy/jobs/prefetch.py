"""Filling the cache from the origin: a prefetch, or a copy of a bucket onto itself."""

from contextlib import aclosing

from proxy.cache.prefetch import Errand, Lead, Need, NoRoomError
from proxy.cache.survey import Finding, Standing, survey
from proxy.errors import NotFoundError
from proxy.jobs.run import Run
from proxy.jobs.selection import Named
from proxy.jobs.spool import Batches

# Small objects that may wait for the disk while the next ones download.
_LANDING = 96

_TOO_LARGE = "The selection is larger than the cache, so not all of it can be cached."
_FULL = "The cache is full of this job's objects, so the rest were not fetched."


class PrefetchJob:
    def __init__(self, run: Run) -> None:
        order = run.order
        self._run = run
        self._bucket = run.cache.buckets.get(order.bucket)
        self._latest = order.latest or order.sync
        self._prunes = order.sync or self._bucket.properties.synchronize
        errand = Errand(
            self._bucket, self._latest, order.blob_threshold, order.num_workers, run.pace
        )
        self._prefetch = run.cache.prefetch(errand)
        self._weight = 0  # of the selection so far

    async def perform(self) -> None:
        run = self._run
        if isinstance(run.selection, Named):
            leads = _named(run.selection.batches)
        else:
            leads = run.spool(Lead).ahead(self._listed(run.selection.prefix))
        await run.each(self._until_full(leads), self._fetch, run.order.num_workers + _LANDING)

    async def _listed(self, prefix: str) -> Batches[Lead]:
        """The objects that need work. Pruning follows, so a listing that fails prunes nothing."""
        run, bucket = self._run, self._bucket
        began_at, gone, total = run.now(), run.spool(str), 0
        fresh = self._latest or bucket.properties.validates
        async with aclosing(survey(run.cache.store, bucket, prefix, fresh=fresh)) as batches:
            async for findings in batches:
                await run.pace.step()
                if self._prunes:
                    await gone.add(f.key for f in findings if f.standing is Standing.UNLISTED)
                sizes = [f.listed.attributes.size for f in findings if f.listed]
                total += len(sizes)
                self._weigh(sum(sizes))
                yield [Lead.of(f) for f in findings if f.listed and not self._passes(f)]
        run.record.total, run.record.total_bytes = total, self._weight
        async for keys in gone.drain():
            await run.prune(bucket.name, keys, began_at)

    def _passes(self, finding: Finding) -> bool:
        """Keep whatever copy there is. Returns whether that is all there is to do."""
        if finding.cached and not self._run.order.dry_run:
            self._prefetch.keep(finding.cached.id)
        if has := self._prefetch.has(finding):
            self._run.skip()
        return has

    async def _until_full(self, batches: Batches[Lead]) -> Batches[Lead]:
        """A job that prunes goes on even then, for the sake of the copies that are there."""
        async with aclosing(batches):
            async for leads in batches:
                if self._prefetch.haul.is_full and not self._prunes:
                    return
                yield leads

    async def _fetch(self, lead: Lead) -> None:
        run, prefetch = self._run, self._prefetch
        if prefetch.haul.is_full and not prefetch.has_copy(lead):
            return run.skip()
        asked_at = run.now()
        try:
            need, size, missing = await (
                prefetch.preview(lead) if run.order.dry_run else prefetch.fetch(lead)
            )
        except NoRoomError:
            if not prefetch.haul.is_full:
                run.warn(_TOO_LARGE)
                raise
            run.warn(_FULL)
            return run.skip()
        except NotFoundError:
            if self._prunes:
                await run.prune(self._bucket.name, [lead.key], asked_at)
            if lead.size is None and not run.order.sync:
                raise  # it was asked for by name
            return run.skip()
        if lead.size is None:
            self._weigh(size)
        if need is Need.NOTHING:
            return run.skip()
        return await run.did(need, self._bucket.name, lead.key, missing)

    def _weigh(self, size: int) -> None:
        self._weight += size
        if self._weight > self._run.cache.store.volume.settings.size:
            self._run.warn(_TOO_LARGE)


async def _named(batches: Batches[str]) -> Batches[Lead]:
    async with aclosing(batches):
        async for keys in batches:
            yield [Lead(key) for key in keys]
