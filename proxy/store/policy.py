"""Which objects get into a full cache. The one to leave is always the least recently used."""

from typing import Protocol

from proxy.origin.protocol import ObjectRef
from proxy.store.entry import Entry
from proxy.store.recency import Recency


class Policy(Protocol):
    """Made before the workers fork, so that it can keep its state in shared memory."""

    def on_read(self, entry: Entry) -> None:
        """Note a read of a cached object. This is on the path of every hit."""

    def admits(self, newcomer: ObjectRef, victim_used_at: int) -> bool:
        """Whether to evict for a newcomer, given when the first victim was last read."""


class LeastRecentlyUsed:
    def __init__(self, recency: Recency) -> None:
        self._recency = recency

    def on_read(self, entry: Entry) -> None:
        self._recency.touch(entry.id)

    def admits(self, newcomer: ObjectRef, victim_used_at: int) -> bool:
        return True
