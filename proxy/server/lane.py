"""The hit lane: simple reads, taken straight from the socket's callback.

aiohttp spends several times as long on a request as a hit takes. So the lane sees each read from
an idle connection first, and takes it if it holds exactly one whole GET or HEAD of an object. A
plain hit is answered at once, with no task; any other read by the same `answer_read` as on
aiohttp's path. At the least doubt the lane declines, having written nothing.
"""

import asyncio
from collections.abc import Coroutine

from proxy.cache.cache import Cache
from proxy.cache.outcome import Outcome
from proxy.errors import S3Error
from proxy.origin.ranges import ByteRange, Span
from proxy.server.access.gate import Gate
from proxy.server.journal import ID_LINE, Journal, Visit
from proxy.server.object_read import ObjectRead, ReadOptions
from proxy.server.reads import answer_read, send_body
from proxy.server.recogniser import Line, Recogniser
from proxy.server.reply import plan
from proxy.server.wire import Wire, end_of_head
from proxy.store.catalog import UNSTAMPED
from proxy.store.entry import Entry

# What is left to do for a request that the lane has taken. It may raise `ConnectionError`.
Rest = Coroutine[None, None, None]

_HIT = Outcome.HIT
_DATE_SECONDS = 0.25


class _Hit:
    """The answer to a request line, for as long as its entry's stamp stands."""

    __slots__ = ("entry", "head", "is_use", "places", "span", "stamp")

    def __init__(self, entry: Entry, options: ReadOptions, places: tuple[int, int]) -> None:
        self.entry = entry
        self.stamp = entry.stamp
        self.head, self.span = plan(options, None, entry, _HIT)
        self.is_use = options.has_body
        self.places = places  # of the counters that it adds to


class Lane:
    def __init__(self, cache: Cache, gate: Gate, journal: Journal) -> None:
        self._journal = journal
        self._cache = cache
        self._buckets = cache.buckets
        self._recognise = Recogniser(gate).recognise
        self._stamps = cache.store.volume.shared.stamps
        self._ready = cache.store.blocks.ready
        self._note_read = cache.store.volume.policy.on_read
        self._counts = cache.buckets.traffic.cells
        self._hit_places = cache.buckets.traffic.hit_places
        self._numbers = journal.numbers
        self._ending = b""  # of a head: a place for the request's id, and the date

    def serve(self, data: bytes, wire: Wire) -> bool | Rest:
        """False if it declines, and True if it has answered; or else what is left to do."""
        line, byte_range = self._recognise(data)
        if line is None:
            return False
        hit: _Hit | None = line.memo
        if hit is None or not hit.stamp == hit.entry.stamp == self._stamps[hit.entry.slot]:
            hit = self._find(line)
            if hit is None:
                return self._answer(wire, line, byte_range)
        entry, head, span = hit.entry, hit.head, hit.span
        if byte_range is not None:
            try:
                head, span = plan(line.read.options, byte_range, entry, _HIT)
            except S3Error:
                return self._answer(wire, line, byte_range)
        start, stop = span
        number = next(self._numbers)
        ending = (self._ending or self._new_ending()) % number
        if entry.body is not None:
            wire.write(b"".join((head, ending, entry.body[start:stop])))
            sent = stop
        elif (piece := b"" if start == stop else self._ready(entry, span)) is not None:
            sent = start + wire.send_now(head + ending, piece)
        else:
            return self._answer(wire, line, byte_range)
        if hit.is_use:
            self._note_read(entry.id, start)
        requests, served_bytes = hit.places
        self._counts[requests] += 1
        self._counts[served_bytes] += stop - start
        return sent == stop or self._finish_hit(wire, line, number, entry, span, sent)

    def _find(self, line: Line) -> _Hit | None:
        ref, _, options = line.read
        line.memo = None
        if self._journal.logs_access:
            return None  # a plain hit would leave no line
        try:
            if options.latest or (entry := self._cache.plain_hit(ref)) is None:
                return None
            hit = _Hit(entry, options, self._hit_places(ref.bucket))
            if entry.stamp != UNSTAMPED and not self._buckets.get(ref.bucket).properties.validates:
                line.memo = hit  # time alone cannot end it, and all else changes the stamp
        except S3Error:
            return None
        return hit

    async def _answer(self, wire: Wire, line: Line, byte_range: ByteRange | None) -> None:
        ref, _, options = line.read
        with self._visit(wire, line):
            await answer_read(self._cache, wire, ObjectRead(ref, byte_range, options))

    async def _finish_hit(
        self, wire: Wire, line: Line, number: int, entry: Entry, span: Span, sent: int
    ) -> None:
        with self._visit(wire, line, number), self._cache.finish_hit(entry, span, sent) as read:
            await send_body(wire, b"", read, read.span)

    def _visit(self, wire: Wire, line: Line, number: int | None = None) -> Visit:
        target = b"%b?%b" % (line.path, line.query)
        return Visit(self._journal, wire, line.method.decode(), target.decode(), number)

    def _new_ending(self) -> bytes:
        self._ending = ID_LINE + end_of_head()
        asyncio.get_running_loop().call_later(_DATE_SECONDS, setattr, self, "_ending", b"")
        return self._ending
