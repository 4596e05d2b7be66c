"""Looking entries up: a bounded map of hot ones, and small-object records, before the index."""

import itertools
import random
from collections import OrderedDict
from collections.abc import Iterator
from time import perf_counter

import msgspec

from proxy.origin.protocol import ObjectRef
from proxy.store.disk.health import DISK_FAILURES, Health
from proxy.store.disk.waits import DiskWaits
from proxy.store.index.writer import Connection
from proxy.store.model.block_sums import read_pages
from proxy.store.model.entry import BY_NAME, COLUMNS, SUMS_COLUMN, Entry, Row
from proxy.store.small.records import MAX_RECORD_BYTES, SmallRecord
from proxy.store.validity import UNSTAMPED
from proxy.store.volume import Volume

# Up to this size a hot entry keeps its body in memory, where one write beats sendfile.
SMALL_BODY = 2**15

# A full map takes in one newcomer in this many. A hot object soon gets in, and reads of a dataset
# far larger than the map do not pay for churning it.
ONE_IN = 16

_HOT_BYTES = 64 * 2**20
_ENTRY_BYTES = 1200  # an `Entry` less its headers and blocks, and its place in the map
# Absent keys are remembered too, since a miss looks its key up several times before it fetches.
_MAX_ABSENT = 4096

# An object that is read again within this many reads would be likely to last in the map.
_HOT_GAP = 2**12

_SELECT = f"SELECT {COLUMNS} FROM entries WHERE {BY_NAME}"


class _Absence(msgspec.Struct, gc=False):
    """The stamp under which an object was not found."""

    slot: int
    stamp: int


def select_row(connection: Connection, ref: ObjectRef, waits: DiskWaits) -> Row | None:
    db, began_at = connection.get(), perf_counter()
    row: Row | None = db.execute(_SELECT, ref).fetchone()
    if row and row[1] and row[SUMS_COLUMN] == b"":  # a large object's blocks are in pages
        row = (*row[:SUMS_COLUMN], read_pages(db, row[0]), *row[SUMS_COLUMN + 1 :])
    waits.note(began_at)
    return row


def _weight(entry: Entry) -> int:
    headers = len(entry.lines) + len(entry.whole_lines) + len(entry.checksum_lines)
    described = headers + len(entry.encoded_facts) + len(entry.ref.key)
    held = entry.size if entry.size <= SMALL_BODY else 9 * len(entry.sums)
    return _ENTRY_BYTES + described + held


class Catalog:
    def __init__(self, volume: Volume, health: Health) -> None:
        self._shared = volume.shared
        self._validity = volume.validity
        self._health = health
        self._records = volume.records
        self._record_buffer = bytearray(MAX_RECORD_BYTES)
        self._recency = volume.recency
        self._waits = volume.directory.waits
        self.connection = Connection(volume)
        self._hot: OrderedDict[ObjectRef, Entry] = OrderedDict()
        self._hot_bytes = 0
        self._is_full = False
        self._admission_cycle = itertools.cycle(range(ONE_IN))
        self._absent: dict[ObjectRef, _Absence] = {}

    def close(self) -> None:
        self.connection.close()

    def lookup(self, ref: ObjectRef, *, in_passing: bool = False) -> Entry | None:
        """The object's entry. An index that cannot be read has none.

        With `in_passing`, a full map seldom takes the entry in. One that it does not take is
        `UNSTAMPED`: the caller may use it now, but not remember it.
        """
        known = self._hot.get(ref)
        if known is not None and self._validity.is_current(known):
            return known
        if (absence := self._absent.get(ref)) and self._validity.is_current(absence):
            return None
        slot = self._shared.slot(ref)
        stamp = self._validity.stamp_in(slot)
        try:
            row = select_row(self.connection, ref, self._waits)
            if known is not None:
                if row is not None and row[0] == known.id:
                    self._update(known, row, stamp)
                    return known
                self._forget(ref)
            if row is not None:
                if in_passing and self._is_full and next(self._admission_cycle):
                    return Entry(ref, row, slot, UNSTAMPED)
                return self._remember(Entry(ref, row, slot, stamp))
        except DISK_FAILURES as error:
            self._forget(ref)
            self._health.failed(error)
            return None
        if len(self._absent) >= _MAX_ABSENT:
            self._absent.clear()
        self._absent[ref] = _Absence(slot, stamp)
        return None

    def small_record(self, ref: ObjectRef) -> SmallRecord | None:
        """None for an object that is hot, or has just become so. Raises as `SmallRecords.find`."""
        record = self._records.find(ref, self._record_buffer)
        if record is None or self._recency.idle(record.id) > _HOT_GAP:
            return record
        # Chosen at random, since a counter would skip the same objects in every pass of a loop.
        if not (self._waits.are_long or random.randrange(ONE_IN)):
            self.lookup(ref)
        return None if ref in self._hot else record

    def may_wait(self, ref: ObjectRef) -> bool:
        """Whether looking this up is likely to hold up the event loop.

        A cache too small to keep small-object records has an index that stays in memory.
        """
        return self._waits.are_long and self._records.are_kept and ref not in self._hot

    def adopt(self, ref: ObjectRef, row: Row, stamp: int) -> Entry:
        """The entry for a row that was just inserted, and left the given stamp."""
        known = self._hot.get(ref)
        if known is not None and known.id == row[0]:
            return known
        self._forget(ref)
        return self._remember(Entry(ref, row, self._shared.slot(ref), stamp))

    def refresh(self, entry: Entry) -> None:
        """Bring an entry that a reader holds up to date, or mark it as gone."""
        stamp = self._validity.stamp_in(entry.slot)
        if entry.gone or entry.stamp == stamp:
            return
        try:
            row = select_row(self.connection, entry.ref, self._waits)
            if row is not None and row[0] == entry.id:
                self._update(entry, row, stamp)
            else:
                entry.gone = True
        except DISK_FAILURES as error:
            entry.gone = True
            self._health.failed(error)
        if entry.gone and self._hot.get(entry.ref) is entry:
            self._forget(entry.ref)

    def hot_ids(self) -> Iterator[int]:
        return (entry.id for entry in self._hot.values())

    def _remember(self, entry: Entry) -> Entry:
        self._hot[entry.ref] = entry
        self._weigh(entry)
        return entry

    def _update(self, entry: Entry, row: Row, stamp: int) -> None:
        entry.update(row, stamp)
        if self._hot.get(entry.ref) is entry:
            self._weigh(entry)  # a check may have brought other headers

    def _weigh(self, entry: Entry) -> None:
        before, entry.weight = entry.weight, _weight(entry)
        self._hot_bytes += entry.weight - before
        while self._hot_bytes > _HOT_BYTES:
            self._is_full = True
            self._let_go(self._hot.popitem(last=False)[1])

    def _forget(self, ref: ObjectRef) -> None:
        if entry := self._hot.pop(ref, None):
            self._let_go(entry)

    def _let_go(self, entry: Entry) -> None:
        self._hot_bytes -= entry.weight
        # Others may still hold it. They must look it up again, and must not keep its body alive.
        entry.stamp, entry.body = UNSTAMPED, None
