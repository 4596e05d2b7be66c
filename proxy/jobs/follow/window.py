"""Where the readers are in an order, and which keys are held for them. No I/O and no clock.

A key enters the window when its fetch begins, and leaves once it has been read. Readers run out of
order, so a key that they have passed is not given up until its room is needed.

Each read pays for giving up one key. Keys that were given up unpaid, when the readers jumped, go on
taking room until reads have paid for them. So however readers stray, the job never fetches more
than one window beyond twice what they read.
"""

from collections import OrderedDict, deque
from collections.abc import Callable
from dataclasses import dataclass

from proxy.store.index.space import disk_cost
from proxy.store.shared.followers import WHOLE

# An object that was read in part, and then not for this long, is taken to be done with.
_PAUSE_SECONDS = 1.0
# Sizes are learnt by fetching. Each one that is known allows this many more guesses.
_GUESSES_PER_SIZE = 4
# The weight of the latest size in the guess.
_LATEST_SHARE = 1 / 8


@dataclass(slots=True, eq=False)
class Item:
    """One place in the order."""

    key: str
    name: int
    position: int
    size: int | None = None  # None until its fetch has ended
    has_failed: bool = False
    read_bytes: int = 0
    read_at: float | None = None

    @property
    def cost(self) -> int:
        return 0 if self.size is None else disk_cost(self.size)


class Window:
    def __init__(self, on_leave: Callable[[Item], None]) -> None:
        self.place = 0  # how many keys of the order lie before the furthest read, with that one
        self.fetching = 0
        self.lead = 0  # keys that are fetched and unread
        self.lead_bytes = 0
        self.unread = 0  # keys that left without having been read
        self._on_leave = on_leave
        self._by_name: dict[int, deque[Item]] = {}
        self._waiting: OrderedDict[Item, None] = OrderedDict()  # not read at all, by position
        self._begun: OrderedDict[Item, None] = OrderedDict()  # read in part, by the latest read
        self._cost = 0
        self._guess = 0.0
        self._sizes_known = 0
        self._credit = 0  # how many keys may be given up; below zero, how many are unpaid

    def __len__(self) -> int:
        return len(self._waiting) + len(self._begun)

    def __contains__(self, name: int) -> bool:
        return name in self._by_name

    def has_room(self, limit: int, most_keys: int) -> bool:
        """Whether another fetch may begin. An object larger than `limit` gets in alone."""
        if self.fetching > _GUESSES_PER_SIZE * self._sizes_known:
            return False
        fits = self._expected_cost + self._guess <= limit
        return not self or (fits and len(self) + self._unpaid < most_keys)

    def enter(self, item: Item) -> None:
        self._by_name.setdefault(item.name, deque()).append(item)
        self._waiting[item] = None
        self.fetching += 1

    def settle(self, item: Item, size: int | None) -> None:
        """Note the end of a fetch. One that failed has no size, but still marks a place."""
        self.fetching -= 1
        item.size, item.has_failed = size or 0, size is None
        if size:
            self._sizes_known += 1
            # It rises at once and falls slowly, since too low a guess overfills the window.
            self._guess = max(item.cost, self._guess + (item.cost - self._guess) * _LATEST_SHARE)
        self._cost += item.cost
        if item in self._waiting:
            self._count_lead(item, 1)
        elif item not in self._begun or item.read_bytes >= item.size:
            self._leave(item)

    def note_read(self, name: int, length: int, now: float) -> None:
        """Count a read of a name that is in the window, for its earliest place."""
        item = self._by_name[name][0]
        if item in self._waiting:
            del self._waiting[item]
            self._count_lead(item, -1)
            self._credit = min(self._credit + 1, len(self) + 1)
        self._begun[item] = None
        self._begun.move_to_end(item)
        item.read_bytes += max(length, 0)
        item.read_at = now
        self.place = max(self.place, item.position + 1)
        if length == WHOLE or (item.size is not None and item.read_bytes >= item.size):
            self._leave(item)

    def pass_over(self, position: int) -> None:
        """Note a key that was read before it could enter."""
        self.place = max(self.place, position + 1)

    def wants(self, item: Item) -> bool:
        """False once a reader has fetched the object itself, or the readers have moved on."""
        return item in self._waiting or item in self._begun

    def give_up_one(self, limit: int, most_keys: int, now: float) -> bool:
        """In a full window, drop a key that the readers seem to have left behind."""
        if self.lead_is_long(limit, most_keys):
            return False
        paused = next(iter(self._begun), None)
        # A shard that is the only one being read has not been left for another.
        is_left = paused and (paused.position + 1 < self.place or not self._waiting)
        if paused and is_left and now - (paused.read_at or now) > _PAUSE_SECONDS:
            self._leave(paused)
            return True
        passed = next(iter(self._waiting), None)
        if self._credit > 0 and passed and passed.position < self.place:
            self._credit -= 1
            self._leave(passed)
            return True
        return False

    def lead_is_long(self, limit: int, most_keys: int) -> bool:
        """Whether the keys beyond the readers' place take half of the window."""
        last = next(reversed(self._waiting), None)
        ahead = last.position + 1 - self.place if last else 0
        return 2 * ahead >= max(len(self), 1) and (
            2 * self._expected_cost >= limit or ahead >= most_keys / 2
        )

    def jump(self, place: int, reads: int) -> None:
        """Give up every key, since the readers have been found by so many reads further on."""
        self._credit = min(self._credit + reads - len(self._waiting), 0)
        self.clear()
        self.place = place

    def clear(self) -> None:
        for item in [*self._waiting, *self._begun]:
            self._leave(item)

    @property
    def _unpaid(self) -> int:
        return max(-self._credit, 0)

    @property
    def _expected_cost(self) -> float:
        return self._cost + (self.fetching + self._unpaid) * self._guess

    def _count_lead(self, item: Item, sign: int) -> None:
        if item.size is not None and not item.has_failed:
            self.lead += sign
            self.lead_bytes += sign * item.size

    def _leave(self, item: Item) -> None:
        """An item that leaves during its fetch leaves again when that ends, and is told of then."""
        if item in self._waiting or item in self._begun:
            if item in self._waiting:
                self._count_lead(item, -1)
                self.unread += 1
            self._waiting.pop(item, None)
            self._begun.pop(item, None)
            self._by_name[item.name].remove(item)
            if not self._by_name[item.name]:
                del self._by_name[item.name]
        if item.size is not None:
            self._cost -= item.cost
            self._on_leave(item)
