"""Which objects get into a full cache. The one to leave is always the least recently used."""

from proxy.origin.protocol import ObjectRef
from proxy.store.shared.recency import Recency


class Policy:
    """Plain LRU, which lets everything in.

    A policy is made before the workers fork, so that it can keep its state in shared memory.
    """

    def __init__(self, recency: Recency) -> None:
        self._recency = recency

    def on_read(self, entry_id: int, offset: int) -> None:
        """Note a read of a cached object. This is on the path of every hit.

        Of the offset, a policy may ask only whether it is zero.
        """
        self._recency.touch(entry_id)

    def on_insert(self, entry_id: int, ref: ObjectRef) -> None:
        """Note a new entry."""

    def on_evict(self, entry_id: int, ref: ObjectRef, used_at: int) -> None:
        """Note that an entry has made way for another."""

    def on_victim(self, entry_id: int) -> None:
        """Note the entry that is next to leave, before `admits` is asked about it."""

    def admits(
        self, ref: ObjectRef, offset: int | None, victim_used_at: int, *, is_ahead: bool = False
    ) -> bool:
        """Whether to evict for a read from `offset`, which is None if an entry is to grow.

        With `is_ahead` a following job asks, and the read itself is yet to come.
        """
        return True

    def still_refuses(self, ref: ObjectRef, offset: int) -> bool:
        """Whether a read belongs with one that was just refused, and need not ask for room."""
        return False
