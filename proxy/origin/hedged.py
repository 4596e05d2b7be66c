"""An origin whose late GETs and HEADs are sent a second time. Nothing else ever is.

A caller gets one attempt's head and body, never a mix. It reads its clock before it calls, so the
time that it records for validation is no later than the sending of either attempt.
"""

from functools import partial
from operator import methodcaller

from proxy.origin.forwarding import ForwardingOrigin
from proxy.origin.hedger import Hedger
from proxy.origin.protocol import Download, ObjectInfo, ObjectRef, Origin, Pending
from proxy.origin.ranges import ByteRange

_close = methodcaller("close")


class HedgedOrigin(ForwardingOrigin):
    def __init__(self, origin: Origin, *, heads: Hedger, gets: Hedger) -> None:
        super().__init__(origin)
        self._heads = heads
        self.gets = gets

    def head(self, ref: ObjectRef, *, fresh: bool = False) -> Pending[ObjectInfo]:
        return self._heads.run(partial(self._origin.head, ref, fresh=fresh), _forget)

    def get(
        self,
        ref: ObjectRef,
        byte_range: ByteRange | None = None,
        *,
        pin: str | None = None,
        fresh: bool = False,
    ) -> Pending[Download]:
        attempt = partial(self._origin.get, ref, byte_range, pin=pin, fresh=fresh)
        return self.gets.run(attempt, _close)


def _forget(_: ObjectInfo) -> None:
    """The answer to a HEAD holds no connection."""
