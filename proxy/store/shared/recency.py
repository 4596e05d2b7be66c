"""When each entry was last read, by any worker.

Time is a count of reads, so an idle night ages nothing. A hit writes only to shared memory; the
index catches up when it next offers that entry for eviction.
"""

from proxy.counters import shared_integers

# Ids are consecutive, so two entries share a slot only if they were cached this far apart.
ENTRY_SLOTS = 2**21
_SLOT_MASK = ENTRY_SLOTS - 1  # ids are large, and dividing one is slow


class Recency:
    def __init__(self) -> None:
        self._clock = shared_integers(1)
        self._job_ticks = shared_integers(1)
        self._last_use = shared_integers(ENTRY_SLOTS)

    @property
    def now(self) -> int:
        return self._clock[0]

    @property
    def reads(self) -> int:
        """A number that changes when a client reads, and not when a job works."""
        return self._clock[0] - self._job_ticks[0]

    def resume(self, tick: int) -> None:
        self._clock[0] = tick

    def tick(self) -> None:
        """Count a read that has no entry."""
        self._clock[0] += 1

    def touch(self, entry_id: int) -> int:
        # Two workers may take the same tick, which does no harm.
        tick = self._clock[0] = self._last_use[entry_id & _SLOT_MASK] = self._clock[0] + 1
        return tick

    def touch_for_job(self, entry_id: int) -> None:
        self._job_ticks[0] += 1
        self.touch(entry_id)

    def idle(self, entry_id: int) -> int:
        return self._clock[0] - self._last_use[entry_id & _SLOT_MASK]

    def last_use(self, entry_id: int) -> int:
        """Zero if the entry has not been read since the start."""
        return self._last_use[entry_id & _SLOT_MASK]
