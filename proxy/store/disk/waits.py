"""Whether look-ups are finding what they need in memory.

An object's bytes can be read without blocking, but a page of the index or an inode cannot. When
those are in memory, a look-up is much cheaper than a trip to a thread, so it is made on the event
loop, and timed. While waits for the disk cost more than the trips would, look-ups go to threads.
"""

import resource
import threading
from time import perf_counter

_TRIP_SECONDS = 50e-6
# With this weight, one wait of a millisecond moves look-ups to threads, as do many short waits.
_WEIGHT = 1 / 16
_NEGLIGIBLE_SECONDS = 1e-6


class DiskWaits:
    """Any thread may note a look-up. A race loses one, and no more."""

    def __init__(self) -> None:
        self.are_long = False
        self._mean = 0.0
        self._thread = threading.local()

    def note(self, began_at: float) -> None:
        """A look-up that began at this `perf_counter` has just ended."""
        took = perf_counter() - began_at
        wait = took if took > _TRIP_SECONDS and self._has_read_from_disk() else 0.0
        if wait or self._mean > _NEGLIGIBLE_SECONDS:
            self._mean += (wait - self._mean) * _WEIGHT
            self.are_long = self._mean > _TRIP_SECONDS

    def _has_read_from_disk(self) -> bool:
        """Whether this thread did since the last call. If not, it only waited for a core."""
        before = getattr(self._thread, "blocks_read", 0)
        self._thread.blocks_read = now = resource.getrusage(resource.RUSAGE_THREAD).ru_inblock
        return now != before
