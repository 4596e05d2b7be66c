"""A cold GET: one request to the origin, which tells what the object is and starts its bytes."""

from proxy.cache.download.passthrough import Passthrough
from proxy.cache.download.resumable import RemoteVersion, ResumableDownload
from proxy.cache.outcome import Outcome
from proxy.cache.read_request import ReadRequest
from proxy.cache.reading.body import Body, EntryBody, HeldBody, ReadContext
from proxy.cache.reading.read import Read
from proxy.errors import OriginError
from proxy.origin.ranges import ByteRange, MisfitRangeError, Span
from proxy.store.index.changes import OriginReport
from proxy.store.model.description import Description

# An object this small that comes this quickly is stored in one transaction, and not in three.
SMALL_BYTES = 2**18
_SMALL_WAIT_SECONDS = 0.1
# How origins refuse a range that lies outside the object, or whose form they do not take.
_RANGE_REFUSALS = (400, 416, 501)


def aligned(byte_range: ByteRange | None, block_size: int) -> ByteRange | None:
    """A range that covers whole blocks, though the object's size is not known yet."""
    if byte_range is None:
        return None
    start, stop = byte_range
    if start < 0:
        return ByteRange(start - block_size + 1)
    start -= start % block_size
    if stop is None:
        return ByteRange(start)
    return ByteRange(start, max(stop + -stop % block_size, block_size))


def whole_blocks(span: Span, size: int, block_size: int) -> range:
    stop = -(-size // block_size) if span.stop == size else span.stop // block_size
    return range(-(-span.start // block_size), stop)


def _may_be_for_the_range(error: OriginError) -> bool:
    return isinstance(error, MisfitRangeError) or error.status in _RANGE_REFUSALS


def _spelt_out(byte_range: ByteRange, size: int) -> ByteRange | None:
    """The same bytes in the form that every origin takes: first to last, or no range at all."""
    span = byte_range.within(size)
    return ByteRange(*span) if span and span.length < size else None


class ColdGet:
    def __init__(self, context: ReadContext, request: ReadRequest, retries: int) -> None:
        self._context = context
        self._store = context.store
        self._request = request
        self._retries = retries
        self._block_size = context.store.volume.settings.block_size

    async def run(self, *, keep: bool) -> Read:
        """Fetch the object. With `keep` it replaces any cached copy, and is stored if it can be."""
        ref, bucket, byte_range, *_ = request = self._request
        if keep:
            byte_range = aligned(byte_range, self._block_size)
        sent_at = self._store.volume.shared.now()
        try:
            download = await bucket.origin.get(ref, byte_range, fresh=request.fresh)
        except OriginError as error:
            if byte_range is None or not _may_be_for_the_range(error):
                raise
            # Origins differ at the edges of an object. With its size we can judge the range, and
            # the conditions that come before it, just as we do for a cached copy.
            info = await bucket.origin.head(ref, fresh=request.fresh)
            size = info.attributes.size
            if size and not request.span(size).length:
                return await self._without_bytes(Description.of(info), keep=keep)
            inside = _spelt_out(byte_range, size) if info.pin else None
            download = await bucket.origin.get(ref, inside, pin=info.pin, fresh=request.fresh)
        description = Description.of(download.info)
        stream = ResumableDownload(
            RemoteVersion(request, description.facts, self._retries), download.span, download
        )
        span = request.span(description.size)
        if not keep:
            return Read(description, Outcome.BYPASS, span, Passthrough(stream.aim(span)))
        try:
            report = request.report(description, sent_at)
            body, outcome = await self._keep(report, stream, span)
        except BaseException:
            stream.close()
            raise
        return Read(description, outcome, span, body)

    async def _without_bytes(self, description: Description, *, keep: bool) -> Read:
        replaces = keep and not self._request.frozen
        if replaces and (outdated := self._store.catalog.lookup(self._request.ref)):
            await self._store.supersede(outdated)
        nothing = Span(0, 0)
        return Read(description, Outcome.MISS, nothing, HeldBody(b"", nothing))

    async def _keep(
        self, report: OriginReport, stream: ResumableDownload, span: Span
    ) -> tuple[Body, Outcome]:
        size, coming = report.description.size, stream.rest
        is_small = size <= SMALL_BYTES and coming.length == size
        if is_small and (content := await stream.read_all_within(_SMALL_WAIT_SECONDS)) is not None:
            stream.close()
            stream.remote.verify(content)
            return HeldBody(content, span), await self._keep_whole(report, content, span.start)

        blocks = whole_blocks(coming, size, self._block_size)
        with self._context.fills.keeping_room(stream.remote):
            entry = await self._store.insert(report, blocks, offset=span.start)
        if entry is None:
            return Passthrough(stream.aim(span)), Outcome.BYPASS
        body = EntryBody(self._context, entry, span, stream.remote)
        body.follow(self._context.fills.start(entry, blocks, stream))
        return body, Outcome.MISS

    async def _keep_whole(self, report: OriginReport, content: bytes, offset: int) -> Outcome:
        store, flights = self._store, self._context.flights
        # A copy that is out of date must be gone before anyone has seen the new version.
        may_wait = flights.may_store_later and store.catalog.lookup(report.ref) is None
        if may_wait and not store.health.degraded:
            flights.store_later(report.ref, store.insert_later(report, content, offset))
            return Outcome.MISS
        entry = await store.insert(report, content, offset=offset)
        return Outcome.MISS if entry else Outcome.BYPASS
