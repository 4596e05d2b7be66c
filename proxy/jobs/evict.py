"""Dropping objects from the cache. The origin is never asked."""

from contextlib import aclosing

from proxy.freshness.properties import BACKEND, SNAPSHOT
from proxy.jobs.run import Run
from proxy.jobs.selection import Named, Under
from proxy.jobs.spool import Batches
from proxy.store.maintenance import removal


async def evict(run: Run) -> None:
    spec, selection = run.spec, run.selection
    if isinstance(selection, Named):
        batches = selection.batches
    else:
        batches = run.spool(str).ahead(_cached_keys(run, selection))
    async with aclosing(batches):
        async for keys in batches:
            await run.pace.step()
            freed = await removal.drop(run.cache.store, spec.bucket, keys, dry_run=spec.dry_run)
            run.skip(len(keys) - len(freed))
            for key, size in freed.items():
                await run.did("evict", spec.bucket, key, size)
    buckets = run.cache.buckets
    # A name keeps its backend and its snapshot, or it would come to mean other objects.
    resettable = buckets.set_at_run_time(spec.bucket).keys() - {BACKEND, SNAPSHOT}
    if selection == Under("") and not spec.keep_md and resettable:
        run.warn("Evicting a whole bucket resets its run-time properties; --keep-md keeps them.")
        if not spec.dry_run:
            await buckets.reset_properties(spec.bucket, keep_backend=True)


async def _cached_keys(run: Run, under: Under) -> Batches[str]:
    total = 0
    async for cached in removal.cached_keys(run.cache.store, run.spec.bucket, under.prefix):
        if keys := list(filter(under.has, cached)):
            total += len(keys)
            yield keys
    run.record.total = total
