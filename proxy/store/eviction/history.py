"""What is remembered of objects that were refused or evicted, in a table of fixed size."""

from typing import NamedTuple

import xxhash

from proxy.counters import shared_integers
from proxy.origin.protocol import ObjectRef

SLOTS = 2**21  # of 24 bytes; only the pages that are written take memory

# One key in this many is sampled (`is_scout`). These have their own table, a quarter the size
# of the main one, so they are still remembered in a dataset 32 times too large for the main table.
_KEYS_PER_SAMPLE = 128
_SAMPLE_SHARE = 4

_WORDS = 3
_FLAG_BITS = 3
_TAG_SHIFT = 32


class Visit(NamedTuple):
    """One reader's pass over an object, which may take many ranged reads. Times are ticks."""

    began_at: int
    previous_at: int  # the visit before it; zero if none is known
    admitted: bool = False
    is_open: bool = False  # further reads may join it
    has_read_start: bool = False


class Record:
    """One key's slot. Another key may have it, and a race between workers may garble it.

    Either costs a wrong guess about admission, and no more.
    """

    def __init__(self, words: "memoryview[int]", tag: int, *, is_scout: bool) -> None:
        self.is_scout = is_scout
        self._words = words
        self._tag = tag

    @property
    def taken_at(self) -> int:
        """When the visit in this slot began, whichever key it was to; zero if there is none."""
        return self._words[1]

    def read(self) -> Visit | None:
        mark, began_at, previous_at = self._words
        if not began_at or mark >> _FLAG_BITS != self._tag:
            return None
        return Visit(began_at, previous_at, bool(mark & 4), bool(mark & 2), bool(mark & 1))

    def write(self, visit: Visit) -> None:
        flags = visit.admitted << 2 | visit.is_open << 1 | visit.has_read_start
        self._words[0] = self._tag << _FLAG_BITS | flags
        self._words[1] = visit.began_at
        self._words[2] = visit.previous_at


class History:
    def __init__(self, slots: int = SLOTS) -> None:
        self._slots = slots
        self._sample_slots = slots // _SAMPLE_SHARE
        self._words = shared_integers((slots + self._sample_slots) * _WORDS)

    def record(self, ref: ObjectRef) -> Record:
        digest = xxhash.xxh3_64_intdigest("/".join(ref).encode())
        place, lot = divmod(digest, _KEYS_PER_SAMPLE)
        slot = place % self._slots if lot else self._slots + place % self._sample_slots
        words = self._words[slot * _WORDS : (slot + 1) * _WORDS]
        return Record(words, digest >> _TAG_SHIFT, is_scout=not lot)
