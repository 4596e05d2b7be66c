"""A shard's members in one string of bytes, which is used as it stands. No I/O.

After the header come a record for each member in the shard's order, where each name starts, the
members' numbers in the order of their names, a hash table of those numbers, and the names. So
loading an index parses nothing, and finding a member takes no longer in a large one.
"""

import heapq
import secrets
import struct
from array import array
from bisect import bisect_left
from collections.abc import Iterator

from xxhash import xxh3_64_intdigest

from proxy.archives.model import PAUSE, Member, Members, Parser

# It is part of a stored index's name, so a release that changes the layout just builds its own.
LAYOUT = 1

_HEADER = struct.Struct("=QII")  # the hash's seed, and the numbers of members and of slots
_RECORD = struct.Struct("=QQQQII")
_STEP = 1024  # members between pauses


class Index:
    def __init__(self, content: bytes) -> None:
        self.content = content
        self._seed, count, slots = _HEADER.unpack_from(content)
        start = _HEADER.size + count * _RECORD.size
        self._names_start = start + 4 * (2 * count + 1 + slots)
        numbers = memoryview(content)[start : self._names_start].cast("I")
        self._name_starts = numbers[: count + 1]
        self._sorted = numbers[count + 1 : 2 * count + 1]
        self._slots = numbers[2 * count + 1 :]  # a member's number plus one, or zero

    def __len__(self) -> int:
        return len(self._sorted)

    def find(self, name: bytes) -> int | None:
        """The member's number."""
        slots = self._slots
        slot = xxh3_64_intdigest(name, self._seed) % len(slots)
        while held := slots[slot]:
            if self.name(held - 1) == name:
                return held - 1
            slot = (slot + 1) % len(slots)
        return None

    def name(self, number: int) -> bytes:
        base, starts = self._names_start, self._name_starts
        return self.content[base + starts[number] : base + starts[number + 1]]

    def member(self, number: int) -> Member:
        return Member._make(_RECORD.unpack_from(self.content, _HEADER.size + number * _RECORD.size))

    def sorted_from(self, name: bytes) -> Iterator[int]:
        """The numbers of the members in the order of their names, from this name on."""
        return iter(self._sorted[bisect_left(self._sorted, name, key=self.name) :])


def build_index(members: Members) -> Parser[Index]:
    names = list(members.by_name)
    # The seed is random, so that nobody can write a shard whose names all share a slot.
    seed, slots = secrets.randbits(64), array("I", bytes(4 * (2 * len(names) + 1)))
    records, name_starts = bytearray(), array("I", [0])
    for number, (name, member) in enumerate(members.by_name.items()):
        records += _RECORD.pack(*member)
        name_starts.append(name_starts[-1] + len(name))
        slot = xxh3_64_intdigest(name, seed) % len(slots)
        while slots[slot]:
            slot = (slot + 1) % len(slots)
        slots[slot] = number + 1
        if not number % _STEP:
            yield PAUSE
    in_order = yield from _sort(names)
    header = _HEADER.pack(seed, len(names), len(slots))
    return Index(b"".join((header, records, name_starts, in_order, slots, b"".join(names))))


def _sort(names: list[bytes]) -> Parser["array[int]"]:
    """In runs that are then merged, since one sort of a million names would hold up the loop."""
    numbers, runs, in_order = range(len(names)), [], array("I")
    for start in numbers[:: 4 * _STEP]:
        runs.append(sorted(numbers[start : start + 4 * _STEP], key=names.__getitem__))
        yield PAUSE
    for number in heapq.merge(*runs, key=names.__getitem__):
        in_order.append(number)
        if not len(in_order) % _STEP:
            yield PAUSE
    return in_order
