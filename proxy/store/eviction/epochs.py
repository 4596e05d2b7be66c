"""The default policy: LRU, except that it keeps what it has while reads look like epochs.

When every object is read once an epoch, any full cache is as good as any other, and an eviction
can only throw out an object before its turn. So a missed object is refused if it has been
visited before, but not twice since the victim (the entry that would be evicted) was last used. It
is admitted all the same if LRU seems to be working, or if its dataset has come back after another.

Time is counted in reads, and every span is measured against the victim's idle time, so nothing
depends on the size of the cache or the speed of the job. The idle time is the number of reads, by
all workers, since the victim's last use. The ranges in which an object is read are one visit, and
share one decision. A visit ends when the object's start is read again, or after half the idle time,
so shards may be interleaved and a footer may be read first. A partly cached object needs the same
permission to grow as a new one. The rest of a refused visit fetches exact ranges, not whole blocks.

An object that would be refused is admitted in three cases:

- A new key has lately followed a familiar one, so the working set is moving.
- Its last two visits were close, and came before a victim's last two, so its dataset has come back.
- The victim has been unused since the last sign that LRU works. One sign is that no read needed an
  eviction for longer than the idle time. The other is that many hits were third visits since the
  victim's last use. An epoch gives neither.

A key whose slot in the history another has lately taken cannot be judged. It gets the latest
verdict on a sampled key (see history.py). docs/eviction.md lists the policy's limits.
"""

import math
import time

from proxy.counters import shared_integers
from proxy.origin.protocol import ObjectRef
from proxy.store.eviction.history import History, Record, Visit
from proxy.store.eviction.policy import Policy
from proxy.store.shared.recency import ENTRY_SLOTS, Recency

# These four are multiples of the victim's idle time.
_BURST = 1 / 16  # hits closer than this are one visit, so a hot small file is no evidence
_LONGEST_VISIT = 1 / 2  # ranged reads of interleaved shards are far apart, but within this
_CALM = 1.1  # an epoch that does not fit cannot go this long without asking for room
_LATELY = 16  # one epoch, even for a cache that holds a sixteenth of the dataset

# Epochs make no third visits within the victim's idle time. The margin is for a validation set.
_THIRD_VISIT_SHARE = 0.12
# Later epochs bring no new keys, so a new key among known ones means that the working set is
# moving. This many decisions after one are left to LRU.
_GRACE_DECISIONS = 32
# A dataset that comes back was read at shorter intervals than it has been away. A validation set is
# always read at the same long interval, and must not be mistaken for one.
_USUAL_GAP_SHARE = 2 / 3
# A refusal is checked against the index this often, in case room has been freed.
_REFUSAL_NS = 10**9


class _Cell:
    BURST = 0  # in ticks; zero until the cache has been full
    VICTIM_USED_AT = 1
    CONTESTED_AT = 2  # the last miss that needed an eviction
    ASKED_AT_NS = 3
    NEW_THIRD_VISITS = 4  # since the last contested miss
    LATEST_FIRST_OF_THREE = 5
    THIRD_VISITS = 6  # decaying with the idle time, in units of 1 / _FIXED_POINT
    LRU_WORKED_AT = 7
    LAST_WAS_SEEN = 8
    GRACE = 9
    SAMPLE_REFUSED = 10
    LAST_WAS_THIRD = 11
    LAPPED_BEFORE = 12  # a victim has had two visits since any tick before this
    COUNT = 13


_FIXED_POINT = 2**24


class EpochPolicy(Policy):
    """Decisions are made under the index's lock. Hits take none, and may lose a count."""

    def __init__(self, recency: Recency, history: History | None = None) -> None:
        super().__init__(recency)
        self._history = history or History()
        self._cells = shared_integers(_Cell.COUNT)
        self._previous_visits = shared_integers(ENTRY_SLOTS)

    def on_read(self, entry_id: int, offset: int) -> None:
        cells = self._cells
        if cells[_Cell.BURST]:
            if offset:  # time counts every range of a visit, so third visits must too
                cells[_Cell.NEW_THIRD_VISITS] += cells[_Cell.LAST_WAS_THIRD]
            else:
                self._note_visit(entry_id)
        self._recency.touch(entry_id)

    def on_insert(self, entry_id: int, ref: ObjectRef) -> None:
        if self._cells[_Cell.BURST]:
            visit = self._history.record(ref).read()
            previous_at = visit.previous_at if visit and visit.admitted else 0
            self._previous_visits[entry_id % ENTRY_SLOTS] = previous_at

    def on_evict(self, entry_id: int, ref: ObjectRef, used_at: int) -> None:
        visit = Visit(used_at, self._previous_visits[entry_id % ENTRY_SLOTS])
        self._history.record(ref).write(visit)

    def on_victim(self, entry_id: int) -> None:
        previous_at = self._previous_visits[entry_id % ENTRY_SLOTS]
        self._cells[_Cell.LAPPED_BEFORE] = max(self._cells[_Cell.LAPPED_BEFORE], previous_at)

    def admits(
        self, ref: ObjectRef, offset: int | None, victim_used_at: int, *, is_ahead: bool = False
    ) -> bool:
        self._cells[_Cell.VICTIM_USED_AT] = victim_used_at
        self._cells[_Cell.ASKED_AT_NS] = time.monotonic_ns()
        self._note_contested_miss()
        record = self._history.record(ref)
        visit = record.read()
        if visit is None or not self._continues(visit, offset):
            previous_at = visit.began_at if visit else 0
            visit = Visit(self._now, previous_at, self._decide(record, visit), is_open=True)
        self._note_miss(record, visit, offset)
        if not (visit.admitted or offset is None or is_ahead):  # or else its entry counts the read
            self._recency.tick()
        return visit.admitted

    def still_refuses(self, ref: ObjectRef, offset: int) -> bool:
        if time.monotonic_ns() - self._cells[_Cell.ASKED_AT_NS] > _REFUSAL_NS:
            return False
        record = self._history.record(ref)
        visit = record.read()
        if visit is None or visit.admitted or not self._continues(visit, offset):
            return False
        self._note_contested_miss()
        self._note_miss(record, visit, offset)
        self._recency.tick()
        return True

    @property
    def _now(self) -> int:
        """The tick of the read that is being decided."""
        return self._recency.now + 1

    @property
    def _idle(self) -> int:
        return max(self._now - self._cells[_Cell.VICTIM_USED_AT], 1)

    def _note_visit(self, entry_id: int) -> None:
        cells, recency = self._cells, self._recency
        used_at = recency.last_use(entry_id)
        if recency.now - used_at < cells[_Cell.BURST]:
            return
        previous_at = self._previous_visits[entry_id % ENTRY_SLOTS]
        self._previous_visits[entry_id % ENTRY_SLOTS] = used_at
        cells[_Cell.LAST_WAS_THIRD] = previous_at > cells[_Cell.VICTIM_USED_AT]
        if cells[_Cell.LAST_WAS_THIRD]:
            cells[_Cell.NEW_THIRD_VISITS] += 1
            if previous_at > cells[_Cell.LATEST_FIRST_OF_THREE]:
                cells[_Cell.LATEST_FIRST_OF_THREE] = previous_at

    def _note_contested_miss(self) -> None:
        """Look for signs that LRU works in the reads since the last contested miss."""
        cells, now, idle = self._cells, self._now, self._idle
        elapsed = max(now - cells[_Cell.CONTESTED_AT], 0) if cells[_Cell.CONTESTED_AT] else 0
        third_visits = cells[_Cell.THIRD_VISITS] / _FIXED_POINT * math.exp(-elapsed / idle)
        # Hits were judged against the last victim, and count only if they hold for this one.
        if cells[_Cell.LATEST_FIRST_OF_THREE] > cells[_Cell.VICTIM_USED_AT]:
            third_visits += cells[_Cell.NEW_THIRD_VISITS]
        if third_visits > _THIRD_VISIT_SHARE * idle or elapsed > _CALM * idle:
            cells[_Cell.LRU_WORKED_AT] = now
        cells[_Cell.THIRD_VISITS] = int(third_visits * _FIXED_POINT)
        cells[_Cell.NEW_THIRD_VISITS] = 0
        cells[_Cell.CONTESTED_AT] = now
        cells[_Cell.BURST] = max(int(_BURST * idle), 1)

    def _continues(self, visit: Visit, offset: int | None) -> bool:
        """A visit reads the start once, though perhaps after a footer."""
        starts_again = offset == 0 and visit.has_read_start
        is_recent = self._now - visit.began_at <= _LONGEST_VISIT * self._idle
        return visit.is_open and is_recent and not starts_again

    def _note_miss(self, record: Record, visit: Visit, offset: int | None) -> None:
        record.write(visit._replace(has_read_start=True) if offset in (0, None) else visit)

    def _decide(self, record: Record, last: Visit | None) -> bool:
        cells = self._cells
        taken_lately = record.taken_at > max(self._now - _LATELY * self._idle, 0)
        is_unknown = last is None and taken_lately  # its own record may have been overwritten
        is_new = last is None and not taken_lately
        if is_new and cells[_Cell.LAST_WAS_SEEN]:
            cells[_Cell.GRACE] = _GRACE_DECISIONS
        cells[_Cell.LAST_WAS_SEEN] = not is_new
        cells[_Cell.GRACE] = max(cells[_Cell.GRACE] - 1, 0)
        if is_unknown:
            deserves = not cells[_Cell.SAMPLE_REFUSED]
        else:
            deserves = last is None or self._is_frequent(last) or self._has_come_back(last)
            if record.is_scout:
                cells[_Cell.SAMPLE_REFUSED] = not deserves
        lru_works = cells[_Cell.VICTIM_USED_AT] < cells[_Cell.LRU_WORKED_AT]
        return deserves or lru_works or cells[_Cell.GRACE] > 0

    def _is_frequent(self, last: Visit) -> bool:
        return last.previous_at > self._cells[_Cell.VICTIM_USED_AT]

    def _has_come_back(self, last: Visit) -> bool:
        """Whether it was read in epochs of its own, and has sat out one of the cached objects'."""
        if not 0 < last.previous_at < last.began_at < self._cells[_Cell.LAPPED_BEFORE]:
            return False
        return last.began_at - last.previous_at < _USUAL_GAP_SHARE * (self._now - last.began_at)
