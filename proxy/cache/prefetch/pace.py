"""How fast a job may go: flat out while nobody reads, and otherwise in the room that readers leave.

A read is late by whatever work is ahead of it in the worker. So beside readers a job takes one step
at a time, each once the event loop has nothing else to do, and it spaces its steps so that the
worker, with its threads, is idle for part of the time.
"""

import asyncio
import time

from proxy.store.shared.recency import Recency

# Longer than a hiccup of the machine, after which a job must not burst out at full speed.
_QUIET_SECONDS = 0.02
# Queues, and so the readers' slowest answers, grow quickly once a worker is busier than this.
_BUSY_SHARE = 0.7
_MEASURE_SECONDS = 0.02
# The time between steps. However busy the readers keep the worker, a job still makes headway.
_FIRST_GAP_SECONDS, _LEAST_GAP_SECONDS, _MOST_GAP_SECONDS = 0.002, 0.00005, 0.005
_TIMER_SECONDS = 0.001  # the loop cannot sleep for less
# A turn of the loop that is over this soon has run nothing else.
_EMPTY_TURN_SECONDS = 0.00003
_MOST_TURNS = 8


class Pace:
    def __init__(self, recency: Recency) -> None:
        self.is_urgent = False  # whether readers are waiting for the job itself
        self._recency = recency
        self._reads = recency.reads
        self._quiet_at = 0.0
        self._lock = asyncio.Lock()
        self._gap = _FIRST_GAP_SECONDS
        self._due_at = 0.0
        self._measured_at, self._cpu_seconds = time.monotonic(), time.process_time()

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
            if self.is_urgent or not self.has_readers():
                await asyncio.sleep(0)
                return
            now = time.monotonic()
            self._adjust_gap(now)
            self._due_at = max(self._due_at, now - _TIMER_SECONDS) + self._gap
            if self._due_at > now:
                await asyncio.sleep(max(self._due_at - now, _TIMER_SECONDS))
            await _empty_turn()

    def _adjust_gap(self, now: float) -> None:
        if (elapsed := now - self._measured_at) >= _MEASURE_SECONDS:
            cpu_seconds = time.process_time()
            busy = (cpu_seconds - self._cpu_seconds) / elapsed
            self._gap = next_gap(self._gap, busy)
            self._measured_at, self._cpu_seconds = now, cpu_seconds


def next_gap(gap: float, busy: float) -> float:
    """The time between steps, after a spell in which the worker was busy for this share of it."""
    change = min(max(busy / _BUSY_SHARE, 0.5), 2)
    return min(max(gap * change, _LEAST_GAP_SECONDS), _MOST_GAP_SECONDS)


async def _empty_turn() -> None:
    for _ in range(_MOST_TURNS):
        began_at = time.perf_counter()
        await asyncio.sleep(0)
        if time.perf_counter() - began_at < _EMPTY_TURN_SECONDS:
            return
