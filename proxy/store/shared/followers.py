"""What following jobs share with every worker: which keys are read, and which must not be evicted.

Each such job has a *seat*, a number below `SEATS`. A worker logs its reads of followed buckets in
a ring that it alone writes, and the jobs poll the rings. Names are known only by their hashes, so
a collision or a lost race costs a needless fetch or a late eviction, and never a wrong byte.
"""

from collections.abc import Iterator
from typing import NamedTuple

from proxy.counters import shared_integers
from proxy.origin.protocol import ObjectRef

SEATS = 63  # the bits of a shared integer, less its sign
WHOLE = -1  # the length of a read that leaves nothing more to read: all of an object, or an error

_BUCKET_MASK = 2**12 - 1
_HOLD_MASK = 2**20 - 1
_RINGS = 64  # workers beyond this many share rings, and may lose a read
_RING_READS = 2**14
_WORDS = 3


def name_of(bucket: str, key: str) -> int:
    return hash((bucket, key))  # forked processes hash alike


def hold_slot(name: int) -> int:
    return name & _HOLD_MASK


class LoggedRead(NamedTuple):
    name: int
    length: int
    holders: int  # a bit for each seat that held the name at the time


class Followers:
    """Callers keep `take_seat` and `leave` apart across workers, with `locks.FOLLOWERS`."""

    def __init__(self) -> None:
        # Its one integer has a bit for each seat that is taken. Hits look no further if it is zero.
        self.taken = shared_integers(1)
        self._workers = shared_integers(SEATS)
        self._bucket_slots = shared_integers(SEATS)
        self._followed = shared_integers(_BUCKET_MASK + 1)
        self._holds = shared_integers(_HOLD_MASK + 1)
        self._heads = shared_integers(_RINGS)
        self._rings = shared_integers(_RINGS * _RING_READS * _WORDS)
        self._worker = 0

    @property
    def count(self) -> int:
        return self.taken[0].bit_count()

    def join(self, worker: int) -> None:
        """Say which worker this process is."""
        self._worker = worker

    def take_seat(self, bucket: str) -> int | None:
        seat = next((each for each in range(SEATS) if not self.taken[0] >> each & 1), None)
        if seat is not None:
            slot = hash(bucket) & _BUCKET_MASK
            self._workers[seat], self._bucket_slots[seat] = self._worker, slot
            self.taken[0] |= 1 << seat
            self._followed[slot] |= 1 << seat
        return seat

    def leave(self, seat: int) -> None:
        self._followed[self._bucket_slots[seat]] &= ~(1 << seat)
        self.taken[0] &= ~(1 << seat)

    def abandoned_seats(self) -> list[int]:
        """For a worker that starts: the seats that its predecessor died in."""
        seats = (seat for seat in range(SEATS) if self.taken[0] >> seat & 1)
        return [seat for seat in seats if self._workers[seat] == self._worker]

    def release_all(self, seats: list[int]) -> None:
        """It looks at every slot, so it is only for seats whose holds are not known."""
        bits = sum(1 << seat for seat in seats)
        for slot, holders in enumerate(self._holds):
            if holders & bits:
                self._holds[slot] &= ~bits

    def hold(self, seat: int, slot: int) -> None:
        self._holds[slot] |= 1 << seat

    def release(self, seat: int, slot: int) -> None:
        self._holds[slot] &= ~(1 << seat)

    def holds(self, bucket: str, key: str) -> bool:
        taken = self.taken[0]
        return bool(taken and self._holds[hold_slot(name_of(bucket, key))] & taken)

    def note_read(self, ref: ObjectRef, length: int) -> None:
        """Log that a client has been given `length` bytes of an object, if anyone follows it."""
        if self._followed[hash(ref.bucket) & _BUCKET_MASK]:
            name, ring, words = name_of(ref.bucket, ref.key), self._worker % _RINGS, self._rings
            head = self._heads[ring]
            at = (ring * _RING_READS + head % _RING_READS) * _WORDS
            words[at], words[at + 1], words[at + 2] = name, length, self._holds[name & _HOLD_MASK]
            self._heads[ring] = head + 1  # last, so that nobody sees a read half written

    def cursor(self) -> list[int]:
        return self._heads.tolist()

    def reads_between(self, start: list[int], stop: list[int]) -> Iterator[LoggedRead]:
        """The reads between two cursors, less any that have been overwritten."""
        for ring, (first, head) in enumerate(zip(start, stop, strict=True)):
            for number in range(max(first, head - _RING_READS), head):
                at = (ring * _RING_READS + number % _RING_READS) * _WORDS
                yield LoggedRead(*self._rings[at : at + _WORDS])
