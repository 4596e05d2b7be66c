"""Hit rate, bytes saved and usage, for each bucket and across all workers."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

from aiohttp import web

from proxy.cache.cache import Cache
from proxy.cache.outcome import Outcome
from proxy.cache.traffic import FETCHED_BYTES, REQUESTS, SERVED_BYTES
from proxy.counters import Series
from proxy.server.api.call import ControlCall, Routes
from proxy.store.inspection import Usage, read_usage

_HITS = (Outcome.HIT, Outcome.VALIDATED)


class StatsRoutes:
    def __init__(self, cache: Cache) -> None:
        self._store = cache.store
        self._counters = cache.buckets.traffic.counters
        self.routes: Routes = {"/_/api/stats": {"GET": self._show}}

    async def _show(self, call: ControlCall) -> web.Response:
        allowed = call.grant.buckets
        buckets = {
            name: counts
            for name, counts in sorted((await self._by_bucket()).items())
            if allowed is None or name in allowed
        }
        total: Counter[Series] = Counter()
        for counts in buckets.values():
            total.update(counts)
        return web.json_response(
            {
                "total": _figures(total),
                "buckets": {name: _figures(counts) for name, counts in buckets.items()},
                "capacity": self._store.volume.settings.size,
            }
        )

    async def _by_bucket(self) -> dict[str, Counter[Series]]:
        buckets: defaultdict[str, Counter[Series]] = defaultdict(Counter)
        for name, usage in (await read_usage(self._store)).items():
            buckets[name].update({(field,): value for field, value in usage._asdict().items()})
        for (metric, *labels), count in self._counters.totals().items():
            if metric in (REQUESTS, SERVED_BYTES, FETCHED_BYTES):
                buckets[labels[0]][metric, *labels[1:]] = count
        return buckets


def _figures(counts: Counter[Series]) -> dict[str, Any]:
    def total(metric: str, outcomes: Iterable[Outcome]) -> int:
        return sum(counts[metric, outcome] for outcome in outcomes)

    requests = total(REQUESTS, Outcome)
    return {
        "requests": requests,
        "hit_rate": total(REQUESTS, _HITS) / requests if requests else None,
        "bytes_served": total(SERVED_BYTES, Outcome),
        "bytes_saved": total(SERVED_BYTES, _HITS),
        "bytes_fetched": counts[(FETCHED_BYTES,)],
        **{field: counts[(field,)] for field in Usage._fields},
        "outcomes": {
            outcome: {"requests": counts[REQUESTS, outcome], "bytes": counts[SERVED_BYTES, outcome]}
            for outcome in Outcome
            if counts[REQUESTS, outcome]
        },
    }
