"""An origin whose late GETs and HEADs are sent a second time. Nothing else ever is.

A caller gets one attempt's head and body, never a mix. It reads its clock before it calls, so the
time that it records for validation is no later than the sending of either attempt.
"""

from contextlib import AbstractAsyncContextManager
from functools import partial
from operator import methodcaller

from proxy.origin.hedger import Hedger
from proxy.origin.protocol import (
    Answer,
    Call,
    Download,
    ListingPage,
    ObjectInfo,
    ObjectRef,
    Origin,
    PageQuery,
    Pages,
)
from proxy.origin.ranges import ByteRange

_close = methodcaller("close")


class HedgedOrigin:
    def __init__(self, origin: Origin, *, heads: Hedger, gets: Hedger) -> None:
        self._origin = origin
        self._heads = heads
        self.gets = gets

    def source(self, bucket: str) -> str:
        return self._origin.source(bucket)

    async def head(self, ref: ObjectRef, *, fresh: bool = False) -> ObjectInfo:
        return await self._heads.run(partial(self._origin.head, ref, fresh=fresh), _forget)

    async def get(
        self,
        ref: ObjectRef,
        byte_range: ByteRange | None = None,
        *,
        pin: str | None = None,
        fresh: bool = False,
    ) -> Download:
        attempt = partial(self._origin.get, ref, byte_range, pin=pin, fresh=fresh)
        return await self.gets.run(attempt, _close)

    def list(
        self, bucket: str, prefix: str, *, start_after: str = "", fresh: bool = False
    ) -> Pages:
        return self._origin.list(bucket, prefix, start_after=start_after, fresh=fresh)

    async def list_page(self, bucket: str, query: PageQuery) -> ListingPage:
        return await self._origin.list_page(bucket, query)

    def pin_for(self, etag: str) -> str | None:
        return self._origin.pin_for(etag)

    async def keeps_versions(self, bucket: str) -> bool | None:
        return await self._origin.keeps_versions(bucket)

    def relay(self, call: Call) -> AbstractAsyncContextManager[Answer]:
        return self._origin.relay(call)

    async def close(self) -> None:
        await self._origin.close()


def _forget(_: ObjectInfo) -> None:
    """The answer to a HEAD holds no connection."""
