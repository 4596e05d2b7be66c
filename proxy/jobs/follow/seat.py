"""One job's seat among the followers: the keys that it holds, and the reads that it has seen."""

from collections import Counter
from collections.abc import Iterator
from typing import Self

from proxy.errors import RequestError
from proxy.store.shared import locks
from proxy.store.shared.followers import SEATS, LoggedRead, hold_slot
from proxy.store.volume import Volume


class Seat:
    def __init__(self, volume: Volume, number: int) -> None:
        self._followers = volume.followers
        self._locks = volume.locks
        self._number: int | None = number
        self._cursor = self._followers.cursor()
        self._held: Counter[int] = Counter()  # keys may repeat, and may share a slot

    @classmethod
    def take(cls, volume: Volume, bucket: str) -> Self:
        """Reads of the bucket are logged from now on. Raises `RequestError`."""
        with volume.locks.holding_briefly(locks.FOLLOWERS):
            number = volume.followers.take_seat(bucket)
        if number is None:
            message = f"{SEATS} jobs are following readers already. Wait, or stop one."
            raise RequestError(503, "SlowDown", message)
        return cls(volume, number)

    def new_reads(self) -> Iterator[LoggedRead]:
        start, self._cursor = self._cursor, self._followers.cursor()
        if start != self._cursor:
            yield from self._followers.reads_between(start, self._cursor)

    def hold(self, name: int) -> None:
        assert self._number is not None
        self._held[hold_slot(name)] += 1
        self._followers.hold(self._number, hold_slot(name))

    def release(self, name: int) -> None:
        assert self._number is not None
        slot = hold_slot(name)
        self._held[slot] -= 1
        if not self._held[slot]:
            del self._held[slot]
            self._followers.release(self._number, slot)

    def close(self) -> None:
        if self._number is not None:
            for slot in self._held:
                self._followers.release(self._number, slot)
            with self._locks.holding_briefly(locks.FOLLOWERS):
                self._followers.leave(self._number)
            self._number = None


def free_abandoned_seats(volume: Volume) -> None:
    """For a worker that starts: its predecessor's jobs ended with it."""
    if seats := volume.followers.abandoned_seats():
        volume.followers.release_all(seats)
        with volume.locks.holding_briefly(locks.FOLLOWERS):
            for seat in seats:
                volume.followers.leave(seat)
