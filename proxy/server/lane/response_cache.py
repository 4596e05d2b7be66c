"""Answers that are wholly in memory: a small object or a short range that is read again.

A small hit is spent mostly in missing the CPU's caches, once for each object that it touches. So a
shortcut is filed under the very bytes that ask for it, holds all that its answer needs, and is
checked against one number that all shortcuts share.
"""

from array import array
from collections import deque
from typing import Self

import msgspec

from proxy.server.lane.hit import Hit
from proxy.server.lane.recogniser import Line, forget
from proxy.store.model.entry import Entry
from proxy.store.shared.memory import Cell, Shared

_HELD_BYTES = 32 * 2**20
_OVERHEAD_BYTES = 2048  # of a shortcut's objects, with its line
_SEEN_SLOTS = 2**14


class CachedResponse(msgspec.Struct, gc=False):
    head: bytes
    body: bytes
    entry_id: int
    offset: int  # 0 or 1: the policy asks no more, and a small integer is never far to fetch
    places: tuple[int, int]  # of the counters that it adds to
    slot: int
    stamp: int
    line: Line  # which a signature is checked against
    era: int = -1  # `Cell.RESTAMPED_AT`, as it was when the stamp was last seen to stand

    @classmethod
    def of(cls, line: Line, entry: Entry, head: bytes, body: bytes, start: int) -> Self:
        hit: Hit = line.memo
        return cls(head, body, entry.id, min(start, 1), hit.places, entry.slot, hit.stamp, line)


Responses = dict[bytes, CachedResponse]


class ResponseCache:
    """What all of a worker's shortcuts share: the era, and their room."""

    def __init__(self, shared: Shared) -> None:
        self._cells, self._stamps = shared.cells, shared.stamps
        self._era = -1
        self._seen = array("q", bytes(8 * _SEEN_SLOTS))
        self._held: deque[tuple[Responses, bytes, int]] = deque()
        self._held_bytes = 0

    def renew(self, cached: CachedResponse) -> bool:
        """Whether it still stands, though some stamp has changed."""
        if (era := self._cells[Cell.RESTAMPED_AT]) != self._era:  # read before the stamp
            self._era = era  # all share one object, which stays at hand
        stands = cached.stamp == self._stamps[cached.slot]
        if stands:
            cached.era = self._era
        return stands

    def is_repeat(self, request_key: bytes) -> bool:
        """Whether this has been asked for lately. It has been now."""
        mark = hash(request_key)
        slot = mark & _SEEN_SLOTS - 1
        if self._seen[slot] == mark:
            return True
        self._seen[slot] = mark
        return False

    def hold(self, responses: Responses, request_key: bytes, cached: CachedResponse) -> None:
        """The oldest make way."""
        responses[request_key] = cached
        weight = _OVERHEAD_BYTES + len(request_key) + len(cached.head) + len(cached.body)
        self._held.append((responses, request_key, weight))
        self._held_bytes += weight
        while self._held_bytes > _HELD_BYTES:
            responses, request_key, weight = self._held.popleft()
            forget(responses, request_key)
            self._held_bytes -= weight
