"""One read, as the cache sees it."""

from typing import NamedTuple, Self

from proxy.cache.buckets.buckets import Bucket
from proxy.cache.snapshots.origin import frozen_at
from proxy.origin.protocol import ObjectRef
from proxy.origin.ranges import ByteRange, Span
from proxy.store.index.changes import OriginReport
from proxy.store.model.description import Description
from proxy.store.snapshots.model import FrozenObject


class ReadRequest(NamedTuple):
    ref: ObjectRef
    bucket: Bucket
    byte_range: ByteRange | None
    latest: bool
    arrived_at: int
    frozen: FrozenObject | None = None  # the version that the bucket's snapshot names

    @classmethod
    def of(
        cls, ref: ObjectRef, bucket: Bucket, byte_range: ByteRange | None, latest: bool, now: int
    ) -> Self:
        """Raises `NotFoundError` for a key that the bucket's snapshot covers and lacks."""
        if bucket.snapshot and (frozen := frozen_at(bucket.snapshot, ref)):
            return cls(ObjectRef(ref.bucket, ref.key), bucket, byte_range, False, now, frozen)
        return cls(ref, bucket, byte_range, latest, now)

    def report(self, description: Description, sent_at: int) -> OriginReport:
        """What the index is to be told of the origin's answer to this request."""
        # An answer for a version id does not say that the version is current. Reads through the
        # snapshot do not mind, and a plain read validates a copy that was never checked.
        is_unchecked = self.frozen and self.frozen.version_id and not self.ref.version_id
        checked_at = 0 if is_unchecked else sent_at
        return OriginReport(self.ref, self.bucket.source, description, checked_at, self.fresh)

    @property
    def fresh(self) -> bool:
        """Whether an origin that is itself a cache must validate too."""
        return self.latest or (self.bucket.properties.validates and self.frozen is None)

    def span(self, size: int) -> Span:
        """The bytes wanted of an object of this size: none, if the range lies outside it."""
        if self.byte_range is None:
            return Span(0, size)
        return self.byte_range.within(size) or Span(0, 0)
