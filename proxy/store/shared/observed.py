"""What listings have lately told clients, in memory that workers share.

Use it only under the index's lock. Then an entry is either in the index when a listing is compared
with it, or is inserted afterwards and finds that listing here.
"""

from collections.abc import Iterable

from proxy.counters import shared_integers
from proxy.freshness.attributes import Attributes
from proxy.freshness.observation import Observation
from proxy.origin.protocol import ObjectRef
from proxy.store.shared.recency import ENTRY_SLOTS

# Far more keys than can be listed while one request is in flight.
_SLOT_MASK = 2**18 - 1


class Observed:
    """Forked processes hash alike, so Python's own hash serves for names and for facts."""

    def __init__(self) -> None:
        self._names, self._facts, self._seen_at, self._displaced_at = (
            shared_integers(_SLOT_MASK + 1) for _ in range(4)
        )
        self._reported = shared_integers(ENTRY_SLOTS)

    def record(self, bucket: str, observations: Iterable[Observation], now: int) -> None:
        names, all_facts, seen_at = self._names, self._facts, self._seen_at
        for seen in observations:
            name = hash((bucket, seen.key))
            slot, facts = name & _SLOT_MASK, hash((name, seen.size, seen.etag))
            if all_facts[slot] != facts:
                self._displaced_at[slot] = seen_at[slot]
                names[slot], all_facts[slot] = name, facts
            seen_at[slot] = now

    def may_contradict(self, ref: ObjectRef, attributes: Attributes, sent_at: int) -> bool:
        """Whether a client may have been told otherwise since this request was sent."""
        name = hash((ref.bucket, ref.key))
        slot = name & _SLOT_MASK
        if ref.version_id or self._seen_at[slot] < sent_at:
            return False
        if self._displaced_at[slot] >= sent_at:
            return True  # what the slot held before may have been about this key
        facts = hash((name, attributes.size, attributes.etag))
        return self._names[slot] == name and self._facts[slot] != facts

    def is_first_report(self, entry_id: int, seen: Observation) -> bool:
        """Note that this observation contradicts the entry, and return whether that is news."""
        slot, mark = entry_id % ENTRY_SLOTS, hash((entry_id, seen))
        is_first, self._reported[slot] = self._reported[slot] != mark, mark
        return is_first
