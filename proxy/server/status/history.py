"""The last hour of traffic, in memory that workers share. One of them writes it, and any reads it.

There is a ring of samples for each set of buckets that an admin may see, so its size depends on the
settings alone, and nobody is shown the traffic of a bucket that is not theirs.
"""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import AsyncIterator
from typing import NamedTuple

from proxy.cache.buckets.traffic import FETCHED_BYTES, REQUESTS, SERVED_BYTES
from proxy.cache.tasks import Tasks
from proxy.config.settings import Settings
from proxy.counters import Counters, Series, shared_integers
from proxy.server.access.grant import Grant
from proxy.server.api.stats import HITS

SAMPLE_SECONDS = 5
KEPT_SAMPLES = 720
# The spare slot is the one being written, so a reader does not meet half a sample.
_SLOTS = KEPT_SAMPLES + 1


class Sample(NamedTuple):
    """Totals since the server started."""

    at: int  # by `time.monotonic_ns`, which all processes share
    requests: int
    hits: int
    served_bytes: int
    fetched_bytes: int


_WIDTH = len(Sample._fields)


class History:
    def __init__(self, settings: Settings, counters: Counters) -> None:
        self._counters = counters
        admins = [key for key in settings.keys.values() if key.admin]
        scopes = {Grant.of(settings.server, key).buckets for key in (None, *admins)}
        self._rings = {scope: shared_integers(_SLOTS * _WIDTH) for scope in scopes}
        self._taken = shared_integers(1)
        self.record()

    @contextlib.asynccontextmanager
    async def kept_by(self, worker: int) -> AsyncIterator[None]:
        tasks = Tasks()
        if worker == 0:  # whose replacement, if it dies, has the same number
            tasks.start(self._keep())
        try:
            yield
        finally:
            await tasks.cancel()

    def record(self) -> None:
        totals, start = self._counters.totals(), self._taken[0] % _SLOTS * _WIDTH
        for scope, ring in self._rings.items():
            for place, value in enumerate(_sample(totals, scope), start):
                ring[place] = value
        self._taken[0] += 1

    def samples(self, grant: Grant) -> list[Sample]:
        """Oldest first, and at least two. The last is of this moment."""
        ring, taken = self._rings[grant.buckets], self._taken[0]
        numbers = range(max(taken - KEPT_SAMPLES, 0), taken)
        starts = (number % _SLOTS * _WIDTH for number in numbers)
        kept = [Sample(*ring[start : start + _WIDTH]) for start in starts]
        # It takes the place of the latest: over the instant since that one, a rate would be noise.
        return [*(kept[:-1] or kept), _sample(self._counters.totals(), grant.buckets)]

    async def _keep(self) -> None:
        while True:
            await asyncio.sleep(SAMPLE_SECONDS)
            self.record()


def _sample(totals: Counter[Series], scope: frozenset[str] | None) -> Sample:
    sums: Counter[str] = Counter()
    for (metric, *labels), count in totals.items():
        if metric in (REQUESTS, SERVED_BYTES, FETCHED_BYTES) and (
            scope is None or labels[0] in scope
        ):
            sums[metric] += count
            if metric == REQUESTS and labels[1] in HITS:
                sums["hits"] += count
    figures = (sums[name] for name in (REQUESTS, "hits", SERVED_BYTES, FETCHED_BYTES))
    return Sample(time.monotonic_ns(), *figures)
