"""Small-object records: what a hit needs of an index row, available with one read and no query.

They lie end to end in one file, and a table in shared memory says where. They are changed only
under the index's lock, and read with no lock. A record is withdrawn before a change to its row is
committed, and posted afterwards, so the table never leads to one that is out of date. Any record
may be missing: the index then has the answer.
"""

import contextlib
import os
import sys
from collections.abc import Iterable
from pathlib import Path

import msgspec
from xxhash import xxh3_64_digest, xxh3_64_intdigest

from proxy.counters import shared_integers
from proxy.origin.protocol import ObjectRef
from proxy.store.disk.files import read_into
from proxy.store.model.description import Description
from proxy.store.model.entry import Entry
from proxy.store.small import record_file

# Above this, a query is a small part of a hit, and sendfile saves more than a record does.
MAX_OBJECT_BYTES = 2**18

# The table takes 32 MiB. With two million records, about one in a hundred finds no free slot.
_SLOTS = 2**22
_SLOT_MASK = _SLOTS - 1
_CHOICES = 8

# A slot holds a tag from the name's hash, the record's position and its length. Zero is empty.
_LENGTH_BITS, _POSITION_BITS, _TAG_BITS = 10, 33, 20
_TAG_SHIFT = _LENGTH_BITS + _POSITION_BITS
_DIGEST_TAG_SHIFT = 64 - _TAG_BITS
_CHECKSUM_BYTES = 8
MAX_RECORD_BYTES = 2**_LENGTH_BITS - 1
_MAX_POSITION = 2**_POSITION_BITS - 1

# The file only grows, so it is rebuilt once withdrawn records make up this share of it.
_MOST_WITHDRAWN = 0.25
# A rebuild reads every row, which is not worth doing to free less than this.
_NEGLIGIBLE_BYTES = 2**20


class SmallRecord(msgspec.Struct, array_like=True, gc=False):
    """The current version of an object that is whole, and one block. See `Entry` for the fields."""

    name: str
    id: int
    size: int
    block_sum: int
    source: str
    checked_at: int
    fresh: bool
    doubted: bool
    lines: bytes
    whole_lines: bytes
    checksum_lines: bytes
    etag: str | None = None  # normalised

    @staticmethod
    def of(entry: Entry) -> "SmallRecord":
        checks = entry.checked_at, entry.fresh, entry.doubted
        return SmallRecord.from_parts(
            entry.ref, entry.id, entry.sums[0], entry.source, checks, entry
        )

    @staticmethod
    def from_parts(
        ref: ObjectRef,
        entry_id: int,
        block_sum: int,
        source: str,
        checks: tuple[int, int, int],
        description: Description,
    ) -> "SmallRecord":
        checked_at, fresh, doubted = checks
        return SmallRecord(
            _name(ref),
            entry_id,
            description.size,
            block_sum,
            source,
            checked_at,
            bool(fresh),
            bool(doubted),
            description.lines,
            description.whole_lines,
            description.checksum_lines,
            description.facts.attributes.etag,
        )


def may_have_record(ref: ObjectRef, size: int, block_size: int) -> bool:
    return 0 < size <= min(block_size, MAX_OBJECT_BYTES) and not ref.version_id


_encode = msgspec.msgpack.encode
_decode = msgspec.msgpack.Decoder(SmallRecord).decode


class _Cell:
    ARE_KEPT = 0
    END = 1  # of the file
    WITHDRAWN = 2  # bytes of it that no slot leads to
    UNPOSTED_BELOW = 3  # entries with lower ids may never have been given a record
    COUNT = 4


class SmallRecords:
    def __init__(self, path: Path) -> None:
        """Create it before the workers fork, so that they share the table."""
        self._path = path
        self._fd = -1
        # Only the pages that are touched take memory.
        self._state = shared_integers(_Cell.COUNT + _SLOTS + _CHOICES)
        self._cells, self._table = self._state[: _Cell.COUNT], self._state[_Cell.COUNT :]

    def open(self, stopped_at: object) -> None:
        """Load what the run that stopped at that time saved. Without a file, none are kept."""
        with contextlib.suppress(OSError):
            self._fd = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600)
            state = record_file.take_out(self._fd, stopped_at)
            if state and len(state) == self._state.nbytes:
                self._state[:] = memoryview(state).cast("q")

    def put_away(self, stopped_at: int) -> None:
        """Save the table for the next run. Call it once every worker has stopped."""
        if self.size:
            with contextlib.suppress(OSError):
                record_file.put_away(self._fd, self.size, self._state, stopped_at)

    def close(self) -> None:
        if self._fd >= 0:
            os.close(self._fd)
            self._fd = -1

    @property
    def are_kept(self) -> bool:
        return bool(self._cells[_Cell.ARE_KEPT])

    @property
    def size(self) -> int:
        return self._cells[_Cell.END]

    @property
    def withdrawn_bytes(self) -> int:
        return self._cells[_Cell.WITHDRAWN]

    @property
    def unposted_below(self) -> int:
        return self._cells[_Cell.UNPOSTED_BELOW]

    @unposted_below.setter
    def unposted_below(self, entry_id: int) -> None:
        self._cells[_Cell.UNPOSTED_BELOW] = entry_id

    def is_wasteful(self, capacity: int) -> bool:
        """Whether to clear the file and rebuild it, in a cache of this size."""
        negligible = min(_NEGLIGIBLE_BYTES, capacity // 64)
        return self.withdrawn_bytes > max(_MOST_WITHDRAWN * self.size, negligible)

    def begin_keeping(self) -> None:
        if self._fd >= 0 and not self.are_kept:
            self._cells[_Cell.ARE_KEPT] = True
            self.clear()

    def find(
        self, ref: ObjectRef, buffer: bytearray, flags: int = os.RWF_NOWAIT
    ) -> SmallRecord | None:
        """Raises `BlockingIOError` if there is one, but it could not be read into the buffer."""
        if ref.version_id or not self._cells[_Cell.ARE_KEPT]:
            return None
        home, tag = _locate(name := _name(ref))
        slot = self._table[home]
        if slot >> _TAG_SHIFT != tag and not (slot := self._search(home, tag)):
            return None
        length = slot & MAX_RECORD_BYTES
        if read_into(self._fd, buffer, slot >> _LENGTH_BITS & _MAX_POSITION, flags) < length:
            raise BlockingIOError
        end = length - _CHECKSUM_BYTES
        content = buffer[:end]
        try:
            is_intact = buffer.startswith(xxh3_64_digest(content), end)
            return record if is_intact and (record := _decode(content)).name == name else None
        except msgspec.ValidationError:  # it was made from a damaged row
            return None

    def withdraw(self, ref: ObjectRef) -> None:
        if self._cells[_Cell.ARE_KEPT] and not ref.version_id:
            self._vacate(*_locate(_name(ref)))

    def post(self, records: Iterable[SmallRecord], room: int) -> bool:
        """Returns False, and posts none, if the disk or `room` is too small. Raises `OSError`."""
        fitting = {
            record.name: content + xxh3_64_digest(content)
            for record in records
            if len(content := _encode(record)) + _CHECKSUM_BYTES <= MAX_RECORD_BYTES
        }
        batch, position = b"".join(fitting.values()), self.size
        if not batch:
            return True
        if len(batch) > min(room, _MAX_POSITION - position):
            return False
        if os.pwrite(self._fd, batch, position) < len(batch):
            return False
        self._cells[_Cell.END] += len(batch)
        for name, checksummed in fitting.items():
            self._point(name, position, len(checksummed))
            position += len(checksummed)
        return True

    def clear(self) -> None:
        """Withdraw every record. They are then rebuilt in the background."""
        if self.size:
            self._table[:] = memoryview(bytes(self._table.nbytes)).cast("q")
            self._cells[_Cell.WITHDRAWN] = self.size
            # If truncating fails, the end stays put, so that no old record's offset is reused.
            with contextlib.suppress(OSError):
                os.ftruncate(self._fd, 0)
                self._cells[_Cell.WITHDRAWN] = self._cells[_Cell.END] = 0
        self.unposted_below = sys.maxsize if self.are_kept else 0

    def _point(self, name: str, position: int, length: int) -> None:
        home, tag = _locate(name)
        self._vacate(home, tag)
        with contextlib.suppress(ValueError):  # its slots are all taken
            place = self._place_of(0, home)
            self._table[place] = tag << _TAG_SHIFT | position << _LENGTH_BITS | length

    def _vacate(self, home: int, tag: int) -> None:
        while slot := self._search(home, tag):
            self._table[self._place_of(slot, home)] = 0
            self._cells[_Cell.WITHDRAWN] += slot & MAX_RECORD_BYTES

    def _search(self, home: int, tag: int) -> int:
        """What the slot with this tag holds; zero if there is none."""
        for slot in filter(None, self._table[home : home + _CHOICES]):
            if slot >> _TAG_SHIFT == tag:
                return slot
        return 0

    def _place_of(self, slot: int, home: int) -> int:
        return home + self._table[home : home + _CHOICES].tolist().index(slot)


def _name(ref: ObjectRef) -> str:
    return f"{ref.bucket}/{ref.key}"  # no bucket's name has a slash


def _locate(name: str) -> tuple[int, int]:
    """The first slot that a name may have, and its tag, which is never zero."""
    digest = xxh3_64_intdigest(name.encode())
    return digest & _SLOT_MASK, digest >> _DIGEST_TAG_SHIFT or 1
