"""Which snapshot a bucket is read through: the one that the request names, or its property's."""

from dataclasses import replace

from proxy.cache.buckets.buckets import Bucket, Buckets
from proxy.cache.snapshots.origin import SnapshotOrigin
from proxy.freshness.names import NO_SNAPSHOT
from proxy.store.snapshots.model import SnapshotError
from proxy.store.snapshots.registry import Snapshots
from proxy.store.snapshots.snapshot import Snapshot

# Clients choose the names, so what is kept by name needs a bound.
_MAX_REMEMBERED = 1024


class Views:
    """A view is the same bucket with the same copies, and an origin that the snapshot overlays."""

    def __init__(self, buckets: Buckets, snapshots: Snapshots) -> None:
        self._buckets = buckets
        self._snapshots = snapshots
        # With the bucket that each was made from, which is made anew whenever snapshots change.
        self._made: dict[tuple[str, str], tuple[Bucket, Bucket]] = {}

    def get(self, name: str, snapshot: str = "", *, latest: bool = False) -> Bucket:
        """The bucket itself if no snapshot applies. Raises `SnapshotError` or `DiskError`."""
        bucket = self._buckets.get(name)
        if latest or (not snapshot and bucket.properties.snapshot == NO_SNAPSHOT):
            return bucket
        made = self._made.get((name, snapshot))
        if made is None or made[0] is not bucket:
            if len(self._made) >= _MAX_REMEMBERED:
                self._made.clear()
            made = self._made[name, snapshot] = bucket, self._make(bucket, snapshot)
        return made[1]

    def only(self, name: str, snapshot: str) -> Bucket:
        """A view that lists nothing but the snapshot's objects."""
        bucket = self._buckets.get(name)
        return _view(bucket, self._of_bucket(bucket, snapshot), only_frozen=True)

    def _make(self, bucket: Bucket, asked: str) -> Bucket:
        if asked and (named := self._snapshots.get(asked)).info.bucket == bucket.name:
            return _view(bucket, named)
        if bucket.properties.snapshot == NO_SNAPSHOT:
            return bucket
        return _view(bucket, self._of_bucket(bucket, bucket.properties.snapshot))

    def _of_bucket(self, bucket: Bucket, name: str) -> Snapshot:
        snapshot = self._snapshots.get(name)
        if snapshot.info.bucket != bucket.name:
            raise SnapshotError("NoSuchSnapshot", f"{bucket.name} has no snapshot {name}.")
        return snapshot


def _view(bucket: Bucket, snapshot: Snapshot, *, only_frozen: bool = False) -> Bucket:
    origin = SnapshotOrigin(bucket.origin, snapshot, only_frozen=only_frozen)
    return replace(bucket, origin=origin, snapshot=snapshot)
