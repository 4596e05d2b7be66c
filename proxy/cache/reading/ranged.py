"""What ranged reads may fetch beyond the bytes that they ask for.

Each object has a credit. It starts at two blocks, gains twice what is asked for, and pays for all
that is fetched. Rounding out to blocks and reading ahead happen only while the credit covers them,
so no pattern of new ranges fetches more than twice its bytes plus two blocks.
"""

from proxy.cache.download.resumable import RemoteVersion, ResumableDownload
from proxy.cache.read_request import ReadRequest
from proxy.cache.reading.body import ReadContext
from proxy.cache.reading.cold import aligned
from proxy.origin.protocol import ObjectRef
from proxy.origin.ranges import ByteRange, Span
from proxy.store.model.block_sums import ABSENT
from proxy.store.model.entry import Entry

_MOST_AHEAD_BYTES = 2**26
_MOST_AHEAD_BLOCKS = 64

# Whose credit it is: an entry's id, or the name of an object that the cache refused to store.
Account = int | ObjectRef


class RangedReads:
    def __init__(self, context: ReadContext) -> None:
        store, self._flights, self._fills = context
        shared = store.volume.shared
        self._credits, self._runs, self._passed = shared.credits, shared.runs, shared.passed
        self._block_size = store.volume.settings.block_size

    def may_round_out(self, entry: Entry, span: Span) -> bool:
        """Whether a read is to store the blocks that it lacks, or fetch just its own bytes."""
        cost = entry.block_size * sum(self._needs_fetch(entry, b) for b in entry.blocks(span))
        allowed = entry.facts.pin is None or self._affords(entry.id, span, cost)
        self._book(entry.id, span.length, cost if allowed else span.length)
        return allowed

    def may_round_out_cold(self, ref: ObjectRef, byte_range: ByteRange) -> bool:
        """Like `may_round_out`, for an uncached object. `book_cold` charges an allowed read."""
        if byte_range.stop is None:
            return True
        span = Span(byte_range.start, byte_range.stop)
        cost = self._rounded(byte_range, span.stop + self._block_size)
        allowed = self._affords(ref, span, cost)
        if not allowed:
            self._book(ref, span.length, span.length)
        return allowed

    def book_cold(self, account: Account, request: ReadRequest, size: int) -> None:
        assert request.byte_range is not None
        self._book(account, request.span(size).length, self._rounded(request.byte_range, size))

    def book_hit(self, entry: Entry, span: Span) -> None:
        self._book(entry.id, span.length, 0)

    def read_ahead(self, entry: Entry, span: Span, remote: RemoteVersion) -> None:
        """If the read began where another ended, fetch as far beyond it as their run is long."""
        before = self._runs.pop((entry.id, span.start))
        run = before + span.length
        self._runs.put((entry.id, span.stop), run)
        if not before or entry.facts.pin is None:
            return
        count = min(min(run, _MOST_AHEAD_BYTES) // entry.block_size, _MOST_AHEAD_BLOCKS)
        window = range(entry.blocks(span).stop, len(entry.sums))[:count]
        # Waiting until half of the window is used up makes for fewer and longer requests.
        near = window[: -(-count // 2)]
        first = next((block for block in near if self._needs_fetch(entry, block)), None)
        if first is None or self._flights.is_under_way(entry.ref):
            return
        blocks = range(first, window.stop)[: max(self._credit(entry.id), 0) // entry.block_size]
        stream = ResumableDownload(remote._replace(eager=True), entry.span(blocks))
        if not self._fills.has_room(remote):
            return
        if blocks and (fill := self._fills.start(entry, entry.run(blocks), stream)):
            self._book(entry.id, 0, fill.span.length)

    def _needs_fetch(self, entry: Entry, block: int) -> bool:
        return entry.sums[block] == ABSENT and self._fills.covering(entry, block) is None

    def _rounded(self, byte_range: ByteRange, size: int) -> int:
        rounded = aligned(byte_range, self._block_size)
        span = rounded and rounded.within(size)
        return span.length if span else 0

    def _affords(self, account: Account, span: Span, cost: int) -> bool:
        """A range that was refused once is stored when it is read again, whatever that costs."""
        if cost <= max(self._credit(account), 0) + 2 * span.length:
            return True
        if self._passed.pop((account, span)):
            return True
        self._passed.put((account, span), 1)
        return False

    def _credit(self, account: Account) -> int:
        return 2 * self._block_size + self._credits.get(account)

    def _book(self, account: Account, asked: int, fetched: int) -> None:
        self._credits.put(account, self._credits.get(account) + 2 * asked - fetched)
