"""The hit lane: simple reads, taken straight from the socket's callback.

aiohttp spends several times as long on a request as a hit takes. So the lane sees each read from
an idle connection first, and takes it if it holds exactly one whole GET or HEAD of an object. A
plain hit is answered at once, with no task; any other read by the same `answer_read` as on
aiohttp's path. At the least doubt the lane declines, having written nothing.
"""

from collections.abc import Coroutine

from proxy.cache.cache import Cache
from proxy.cache.outcome import Outcome
from proxy.errors import S3Error
from proxy.origin.ranges import ByteRange, Span
from proxy.server.access.gate import Gate
from proxy.server.card_hits import CardHits
from proxy.server.journal import Journal, Visit
from proxy.server.object_read import ObjectRead, ReadOptions
from proxy.server.reads import answer_read, send_body
from proxy.server.receipts import Receipts
from proxy.server.recogniser import Line, Recogniser
from proxy.server.reply import plan, plan_parts
from proxy.server.shortcuts import Shortcut, Shortcuts
from proxy.server.wire import Wire
from proxy.store.catalog import UNSTAMPED
from proxy.store.entry import Entry
from proxy.store.files import Extent
from proxy.store.shared import Cell

# What is left to do for a request that the lane has taken. It may raise `ConnectionError`.
Rest = Coroutine[None, None, None]

_HIT = Outcome.HIT
_RESTAMPED_AT = Cell.RESTAMPED_AT


class _Hit:
    """The answer to a request line, for as long as its entry's stamp stands."""

    __slots__ = ("entry", "head", "is_use", "part_head", "places", "span", "stamp")

    def __init__(self, entry: Entry, options: ReadOptions, places: tuple[int, int]) -> None:
        self.entry = entry
        self.stamp = entry.stamp
        self.head, self.span = plan(options, None, entry, _HIT)
        self.part_head: bytes | None = None
        self.is_use = options.has_body
        self.places = places  # of the counters that it adds to

    def plan_range(self, options: ReadOptions, byte_range: ByteRange) -> tuple[bytes, Span]:
        size = self.entry.size
        if span := byte_range.within(size):
            start, stop = span
            if self.part_head is None:
                self.part_head = plan_parts(options, self.entry, _HIT) or b""
            if self.part_head and stop - start < size:
                return self.part_head % (start, stop - 1, stop - start), span
        return plan(options, byte_range, self.entry, _HIT)


class Lane:
    def __init__(self, cache: Cache, gate: Gate, journal: Journal) -> None:
        self._journal = journal
        self._cache = cache
        self._buckets = cache.buckets
        self._recogniser = Recogniser(gate)
        self._recognise = self._recogniser.recognise
        self._receipts = Receipts(cache, journal)
        self._card_hits = CardHits(cache, self._receipts, self._answer)
        self._stamps = cache.store.volume.shared.stamps
        self._cells = cache.store.volume.shared.cells
        self._shortcuts = Shortcuts(cache.store.volume.shared)
        self._ready = cache.store.blocks.ready
        self._note_read = cache.store.volume.policy.on_read
        self._hit_places = cache.buckets.traffic.hit_places

    def serve(self, data: bytes, wire: Wire) -> bool | Rest:
        """False if it declines, and True if it has answered; or else what is left to do."""
        line, byte_range = self._recognise(data)
        if line is None:
            return False
        shortcut: Shortcut | None = line.shortcut
        if (
            shortcut
            and shortcut.byte_range is byte_range
            and (shortcut.era == self._cells[_RESTAMPED_AT] or self._shortcuts.renew(shortcut))
            and (body := shortcut.holder.body)
        ):
            ending = self._receipts.issue(shortcut.places, len(body))
            wire.write(b"".join((shortcut.head, ending, body)))
            self._note_read(shortcut.holder.id, shortcut.offset)
            return True
        if self._journal.logs_access:  # a plain hit would leave no line
            return self._answer(wire, line, byte_range)
        if line.memo is None and (answer := self._card_hits.serve(wire, line, byte_range)):
            return answer
        return self._serve_entry(wire, line, byte_range)

    def _serve_entry(self, wire: Wire, line: Line, byte_range: ByteRange | None) -> bool | Rest:
        hit: _Hit | None = line.memo
        if hit is None or not hit.stamp == hit.entry.stamp == self._stamps[hit.entry.slot]:
            hit = self._find(line)
            if hit is None:
                return self._answer(wire, line, byte_range)
        entry, head, span = hit.entry, hit.head, hit.span
        if byte_range is not None:
            try:
                head, span = hit.plan_range(line.read.options, byte_range)
            except S3Error:
                return self._answer(wire, line, byte_range)
        start, stop = span
        piece = b"" if start == stop else self._ready(entry, span)
        if piece is None:
            return self._answer(wire, line, byte_range)
        if piece and line.memo and not isinstance(piece, Extent):
            if byte_range is None and entry.body:
                line.shortcut = Shortcut(entry, head, hit.places)
            elif byte_range and self._shortcuts.is_worth_holding(entry.id, start, stop):
                line = self._recogniser.keep_for_range(line, byte_range)
                line.shortcut = Shortcut(entry, head, hit.places)
                self._shortcuts.hold(line.shortcut, byte_range, start, bytes(piece))
        if piece and entry.stored != entry.size:
            self._cache.note_partial_hit(entry, span)
        sent = start + wire.send_now(head + self._receipts.issue(hit.places, stop - start), piece)
        if hit.is_use:
            self._note_read(entry.id, start)
        return sent == stop or self._finish_hit(
            wire, line, self._receipts.number, entry, span, sent
        )

    def _find(self, line: Line) -> _Hit | None:
        ref, _, options = line.read
        line.memo = line.shortcut = None
        try:
            if options.latest or (entry := self._cache.plain_hit(ref, whole=False)) is None:
                return None
            hit = _Hit(entry, options, self._hit_places(ref.bucket))
            if entry.stamp != UNSTAMPED and not self._buckets.get(ref.bucket).properties.validates:
                line.memo = hit  # time alone cannot end it, and all else changes the stamp
                self._recogniser.keep(line)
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
