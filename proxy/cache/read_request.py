"""One read, as the cache sees it."""

from typing import NamedTuple

from proxy.cache.buckets.buckets import Bucket
from proxy.origin.protocol import ObjectRef
from proxy.origin.ranges import ByteRange, Span


class ReadRequest(NamedTuple):
    ref: ObjectRef
    bucket: Bucket
    byte_range: ByteRange | None
    latest: bool
    arrived_at: int

    @property
    def fresh(self) -> bool:
        """Whether an origin that is itself a cache must validate too."""
        return self.latest or self.bucket.properties.validates

    def span(self, size: int) -> Span:
        """The bytes wanted of an object of this size: none, if the range lies outside it."""
        if self.byte_range is None:
            return Span(0, size)
        return self.byte_range.within(size) or Span(0, 0)
