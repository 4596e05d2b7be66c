"""Pinning, prefetching and removing a snapshot."""

import asyncio

from proxy.cache.cache import Cache
from proxy.freshness.names import NO_SNAPSHOT
from proxy.jobs.jobs import Jobs, Require
from proxy.jobs.record import Record
from proxy.jobs.spec import JobSpec
from proxy.snapshots.draft import on_disk
from proxy.store.maintenance import pinning, snapshot_copies
from proxy.store.snapshots.model import SnapshotError, SnapshotInfo
from proxy.store.store import Store


async def pin(store: Store, name: str) -> None:
    with on_disk():
        await asyncio.to_thread(store.volume.snapshots.pin, name)
    await pinning.reconcile(store)


async def prefetch(jobs: Jobs, info: SnapshotInfo, require: Require) -> Record:
    return await jobs.start(JobSpec("prefetch", info.bucket, snapshot=info.name), require)


async def remove(cache: Cache, name: str, require: Require, *, force: bool) -> list[str]:
    """Returns the buckets whose property named it. Its file need not be readable."""
    store = cache.store
    users = cache.buckets.using_snapshot(name)
    for bucket in users:
        require(bucket, "")
    if users and not force:
        message = (
            f"The snapshot {name} is in use by the property snapshot of {', '.join(users)}. "
            "Set that to none, or give --force."
        )
        raise SnapshotError("SnapshotInUse", message)
    for bucket in users:
        await cache.buckets.set_properties(
            bucket, {"snapshot": NO_SNAPSHOT}, lambda bucket, write: require(bucket, "")
        )
    snapshot = store.volume.snapshots.all().get(name)
    with on_disk():
        await asyncio.to_thread(store.volume.snapshots.remove, name)
    await pinning.reconcile(store)
    if snapshot:
        await snapshot_copies.drop_unwanted(store, snapshot.info)
    return users
