"""Hit rate, bytes saved and usage, for each bucket and across all workers."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from aiohttp import web

from proxy.cache.buckets.traffic import FETCHED_BYTES, REQUESTS, SERVED_BYTES
from proxy.cache.cache import Cache
from proxy.cache.outcome import Outcome
from proxy.counters import Series
from proxy.server.access.grant import Grant
from proxy.server.api.call import ControlCall, Routes
from proxy.store.maintenance.inspection import Usage, read_usage

HITS = (Outcome.HIT, Outcome.VALIDATED)


class StatsRoutes:
    def __init__(self, cache: Cache) -> None:
        self._store = cache.store
        self._statistics = Statistics(cache)
        self.routes: Routes = {"/_/api/stats": {"GET": self._show}}

    async def _show(self, call: ControlCall) -> web.Response:
        return web.json_response(self._statistics.of(call.grant, await read_usage(self._store)))


class Statistics:
    def __init__(self, cache: Cache) -> None:
        self._capacity = cache.store.volume.settings.size
        self._counters = cache.buckets.traffic.counters

    def of(
        self, grant: Grant, usage: Mapping[str, Usage], also: Iterable[str] = ()
    ) -> dict[str, Any]:
        """The buckets in `also` are listed even if they have nothing to show."""
        counted = self._by_bucket(usage)
        buckets = {name: counted[name] for name in sorted({*counted, *also}) if grant.allows(name)}
        total: Counter[Series] = Counter()
        for counts in buckets.values():
            total.update(counts)
        return {
            "total": _figures(total),
            "buckets": {name: _figures(counts) for name, counts in buckets.items()},
            "capacity": self._capacity,
        }

    def _by_bucket(self, usage: Mapping[str, Usage]) -> defaultdict[str, Counter[Series]]:
        buckets: defaultdict[str, Counter[Series]] = defaultdict(Counter)
        for name, used in usage.items():
            buckets[name].update({(field,): value for field, value in used._asdict().items()})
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
        "hit_rate": total(REQUESTS, HITS) / requests if requests else None,
        "bytes_served": total(SERVED_BYTES, Outcome),
        "bytes_saved": total(SERVED_BYTES, HITS),
        "bytes_fetched": counts[(FETCHED_BYTES,)],
        **{field: counts[(field,)] for field in Usage._fields},
        "outcomes": {
            outcome: {"requests": counts[REQUESTS, outcome], "bytes": counts[SERVED_BYTES, outcome]}
            for outcome in Outcome
            if counts[REQUESTS, outcome]
        },
    }
