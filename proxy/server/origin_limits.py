"""Bounds on a worker's requests to the origin, and on the memory of bodies on their way.

Nothing queues: what does not fit is refused at once, and S3 clients come back after a pause.
"""

import contextlib
from collections.abc import AsyncIterator, Iterator

from proxy.cache.range_budget import slow_down
from proxy.config.settings import LimitSettings
from proxy.errors import OriginError
from proxy.origin.forwarding import ForwardingOrigin
from proxy.origin.http.response import READ_AHEAD_BYTES
from proxy.origin.protocol import (
    Answer,
    Call,
    Chunk,
    Download,
    ListingPage,
    ObjectInfo,
    ObjectRef,
    Origin,
    PageQuery,
    Pages,
)
from proxy.origin.ranges import ByteRange
from proxy.server.metrics.meter import Meter

# One buffer is being received into, one waits, and one is on its way to the client or the disk.
_DOWNLOAD_BYTES = 3 * READ_AHEAD_BYTES


class Quota:
    def __init__(self, setting: str, most: int) -> None:
        self._setting = setting
        self._most = most
        self._taken = 0

    def take(self, amount: int, *, favoured: bool = False) -> None:
        """The `favoured` may go a quarter over, so that new work cannot starve them."""
        if self._taken + amount > self._most + favoured * -(-self._most // 4):
            raise slow_down(self._setting)
        self._taken += amount

    def give_back(self, amount: int) -> None:
        self._taken -= amount

    @contextlib.contextmanager
    def holding(self, amount: int, *, favoured: bool = False) -> Iterator[None]:
        self.take(amount, favoured=favoured)
        try:
            yield
        finally:
            self.give_back(amount)


class OriginLimits:
    def __init__(self, limits: LimitSettings) -> None:
        self.requests = Quota("origin_requests", limits.origin_requests)
        self.memory = Quota("transfer_memory", limits.transfer_memory)


class _LimitedDownload:
    def __init__(
        self, download: Download, origin_limits: OriginLimits, meter: Meter, *, favoured: bool
    ) -> None:
        """Holds the download's request slot until it closes, and charges its buffers too."""
        self.info, self.span = download.info, download.span
        self._download = download
        self._meter = meter
        self._bytes = min(download.span.length, _DOWNLOAD_BYTES)
        origin_limits.memory.take(self._bytes, favoured=favoured)
        self._origin_limits: OriginLimits | None = origin_limits

    async def read(self) -> Chunk:
        try:
            return await self._download.read()
        except OriginError as error:
            self._meter.failed(error)
            raise

    def take_whole(self) -> bytes | None:
        return self._download.take_whole()

    def close(self) -> None:
        self._download.close()
        if origin_limits := self._origin_limits:
            self._origin_limits = None
            origin_limits.requests.give_back(1)
            origin_limits.memory.give_back(self._bytes)


class LimitedOrigin(ForwardingOrigin):
    """Favours HEADs, which validate hits, and conditional GETs, which carry on a response."""

    def __init__(self, origin: Origin, origin_limits: OriginLimits, meter: Meter) -> None:
        super().__init__(origin)
        self._meter = meter
        self._origin_limits = origin_limits

    async def head(self, ref: ObjectRef, *, fresh: bool = False) -> ObjectInfo:
        self._origin_limits.requests.take(1, favoured=True)
        try:
            return await self._meter.timed("head", self._origin.head(ref, fresh=fresh))
        finally:
            self._origin_limits.requests.give_back(1)

    async def get(
        self,
        ref: ObjectRef,
        byte_range: ByteRange | None = None,
        *,
        pin: str | None = None,
        fresh: bool = False,
    ) -> Download:
        download, favoured = None, pin is not None
        self._origin_limits.requests.take(1, favoured=favoured)
        try:
            request = self._origin.get(ref, byte_range, pin=pin, fresh=fresh)
            download = await self._meter.timed("get", request)
            return _LimitedDownload(download, self._origin_limits, self._meter, favoured=favoured)
        except BaseException:
            self._origin_limits.requests.give_back(1)
            if download is not None:
                download.close()
            raise

    async def list(
        self, bucket: str, prefix: str, *, start_after: str = "", fresh: bool = False
    ) -> Pages:
        """Not limited: it is for jobs and the control API, a page at a time."""
        pages = self._origin.list(bucket, prefix, start_after=start_after, fresh=fresh)
        async with contextlib.aclosing(pages):
            with contextlib.suppress(StopAsyncIteration):
                while True:
                    yield await self._meter.timed("list", anext(pages))

    async def list_page(self, bucket: str, query: PageQuery) -> ListingPage:
        """Not limited: an inventory bounds its own requests."""
        return await self._meter.timed("list", self._origin.list_page(bucket, query))

    async def keeps_versions(self, bucket: str) -> bool | None:
        with self._origin_limits.requests.holding(1):
            return await self._origin.keeps_versions(bucket)

    @contextlib.asynccontextmanager
    async def relay(self, call: Call) -> AsyncIterator[Answer]:
        with self._origin_limits.requests.holding(1):
            async with contextlib.AsyncExitStack() as stack:
                request = stack.enter_async_context(self._origin.relay(call))
                answer = await self._meter.timed("relay", request)
                self._meter.answered(answer.status)
                # The answer to a write is short, and comes too late for a refusal.
                with self._origin_limits.memory.holding(
                    _weight(answer) if call.method == "GET" else 0
                ):
                    yield answer


def _weight(answer: Answer) -> int:
    """A body with no stated length is usually a listing page, and is charged as one."""
    lengths = (value for name, value in answer.headers if name.lower() == "content-length")
    return min(int(next(lengths, READ_AHEAD_BYTES)), _DOWNLOAD_BYTES)
