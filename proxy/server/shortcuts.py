"""Answers that are wholly in memory: a hot small object, or a short range that is read again.

The lane spends most of such a hit in missing the CPU's caches, once for each object that it
touches. So a shortcut leads straight to the bytes, and is checked against one number that all
shortcuts share.
"""

from array import array
from collections import deque

from proxy.origin.ranges import ByteRange
from proxy.store.entry import Entry
from proxy.store.shared import Cell, Shared

_EXCERPT_BYTES = 16 * 2**20
_OVERHEAD_BYTES = 1024  # of an excerpt: its head, its line and its shortcut
_MAX_EXCERPT_BYTES = 2**14
_SEEN_SLOTS = 2**13


class Excerpt:
    """Stands in for the entry of an object that is only partly in memory."""

    __slots__ = ("body", "id")

    def __init__(self, entry_id: int, body: bytes) -> None:
        self.id = entry_id
        self.body: bytes | None = body  # None once it has been let go


class Shortcut:
    __slots__ = ("byte_range", "era", "head", "holder", "offset", "places", "slot", "stamp")

    def __init__(self, entry: Entry, head: bytes, places: tuple[int, int]) -> None:
        self.slot, self.stamp = entry.slot, entry.stamp
        self.era = -1  # `Cell.RESTAMPED_AT`, as it was when the stamp was last seen to stand
        self.head = head
        self.places = places  # of the counters that it adds to
        self.holder: Entry | Excerpt = entry
        self.byte_range: ByteRange | None = None
        self.offset = 0


class Shortcuts:
    def __init__(self, shared: Shared) -> None:
        self._cells, self._stamps = shared.cells, shared.stamps
        self._era = -1
        self._seen = array("q", bytes(8 * _SEEN_SLOTS))
        self._excerpts: deque[Excerpt] = deque()
        self._held_bytes = 0

    def renew(self, shortcut: Shortcut) -> bool:
        """Whether it still stands, though some stamp has changed."""
        if (era := self._cells[Cell.RESTAMPED_AT]) != self._era:  # read before the stamp
            self._era = era  # all share one object, which stays at hand
        stands = shortcut.stamp == self._stamps[shortcut.slot]
        if stands:
            shortcut.era = self._era
        return stands

    def is_worth_holding(self, entry_id: int, start: int, stop: int) -> bool:
        """Whether the range is short, and has been read lately. It has been now."""
        mark = hash((entry_id, start, stop))
        slot = mark & _SEEN_SLOTS - 1
        if self._seen[slot] == mark:
            return stop - start <= _MAX_EXCERPT_BYTES
        self._seen[slot] = mark
        return False

    def hold(self, shortcut: Shortcut, byte_range: ByteRange, offset: int, body: bytes) -> None:
        """Narrow a shortcut to a range. The oldest excerpts make way."""
        shortcut.byte_range, shortcut.offset = byte_range, offset
        shortcut.holder = excerpt = Excerpt(shortcut.holder.id, body)
        self._excerpts.append(excerpt)
        self._held_bytes += _OVERHEAD_BYTES + len(body)
        while self._held_bytes > _EXCERPT_BYTES:
            oldest = self._excerpts.popleft()
            self._held_bytes -= _OVERHEAD_BYTES + len(oldest.body or b"")
            oldest.body = None
