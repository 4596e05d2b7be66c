"""Answers that are wholly in memory: a small object or a short range that is read again.

A small hit is spent mostly in missing the CPU's caches, once for each object that it touches. So a
cached response is found by the request's own bytes, and holds all that its answer needs.
"""

from array import array
from collections import deque
from typing import Self

import msgspec

from proxy.server.lane.hit import Hit
from proxy.server.lane.recogniser import Line, forget
from proxy.store.model.entry import Entry

_HELD_BYTES = 32 * 2**20
_OVERHEAD_BYTES = 2048  # what a response's Python objects take, with its request line
_SEEN_SLOTS = 2**14


class CachedResponse(msgspec.Struct, gc=False):
    head: bytes
    body: bytes
    entry_id: int
    offset: int  # only 0 or 1, since the policy asks only whether a read begins at the start
    places: tuple[int, int]  # where its hits are counted
    slot: int
    stamp: int
    line: Line  # each request's signature is checked against it

    @classmethod
    def of(cls, line: Line, entry: Entry, head: bytes, body: bytes, start: int) -> Self:
        hit: Hit = line.memo
        return cls(head, body, entry.id, min(start, 1), hit.places, entry.slot, hit.stamp, line)


Responses = dict[bytes, CachedResponse]


class ResponseCache:
    """Decides which responses a worker keeps, and bounds the memory that they take."""

    def __init__(self) -> None:
        self._seen = array("q", bytes(8 * _SEEN_SLOTS))
        self._held: deque[tuple[Responses, bytes, int]] = deque()
        self._held_bytes = 0

    def is_repeat(self, request_key: bytes) -> bool:
        """Note this request, and return whether it was also made lately."""
        mark = hash(request_key)
        slot = mark & _SEEN_SLOTS - 1
        if self._seen[slot] == mark:
            return True
        self._seen[slot] = mark
        return False

    def hold(self, responses: Responses, request_key: bytes, cached: CachedResponse) -> None:
        """Keep a response, and drop the oldest ones if that takes too much memory."""
        responses[request_key] = cached
        weight = _OVERHEAD_BYTES + len(request_key) + len(cached.head) + len(cached.body)
        self._held.append((responses, request_key, weight))
        self._held_bytes += weight
        while self._held_bytes > _HELD_BYTES:
            responses, request_key, weight = self._held.popleft()
            forget(responses, request_key)
            self._held_bytes -= weight
