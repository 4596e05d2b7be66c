"""How fast a job may go: flat out while nobody reads, and in spaced steps while somebody does."""

import asyncio
import time

from proxy.store.shared.recency import Recency

# A step takes some hundreds of microseconds, so this leaves readers most of the time.
_PAUSE_SECONDS = 0.002
# Longer than a hiccup of the machine, after which a job must not burst out at full speed.
_QUIET_SECONDS = 0.02


class Pace:
    def __init__(self, recency: Recency) -> None:
        self.is_urgent = False  # whether readers are waiting for the job itself
        self._recency = recency
        self._reads = recency.reads
        self._quiet_at = 0.0
        self._lock = asyncio.Lock()

    def has_readers(self) -> bool:
        now, reads = time.monotonic(), self._recency.reads
        if reads != self._reads:
            self._reads, self._quiet_at = reads, now + _QUIET_SECONDS
        return now < self._quiet_at

    async def step(self) -> None:
        """Callers go on one at a time, with at least a turn of the loop between them."""
        if self.is_urgent:
            return
        async with self._lock:
            await asyncio.sleep(_PAUSE_SECONDS if self.has_readers() else 0)
