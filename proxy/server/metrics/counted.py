"""The shared counters, as Prometheus's metric families."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from itertools import accumulate, product
from typing import NamedTuple

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from proxy.cache.buckets.traffic import (
    CHANGES,
    FETCHED_BYTES,
    REQUESTS,
    SERVED_BYTES,
    UNREAD_LISTINGS,
    VALIDATIONS,
)
from proxy.counters import Series
from proxy.jobs.jobs import JOBS_ENDED
from proxy.jobs.record import State
from proxy.origin.hedger import HEDGES
from proxy.origin.trouble import TROUBLE
from proxy.server.http.request_log import CUT_OFF, ERRORS
from proxy.server.metrics.meter import BOUNDS, ORIGIN_ERRORS, WAITED_MICROSECONDS, WAITS

JOB_KINDS = ("prefetch", "evict", "cp")
_ENDINGS = [state for state in State if state is not State.RUNNING]


class _Family(NamedTuple):
    labels: Series
    help: str
    # Shown from the start: Prometheus sees no rise in a series that is born at 1.
    always: Collection[Series] = ()


_FAMILIES = {
    REQUESTS: _Family(("bucket", "outcome"), "GETs and HEADs of objects that were answered."),
    SERVED_BYTES: _Family(("bucket", "outcome"), "Bytes of objects in those answers."),
    FETCHED_BYTES: _Family(("bucket",), "Bytes of objects downloaded from the origin."),
    VALIDATIONS: _Family(("bucket", "reason"), "Cached copies judged by the origin's answer."),
    CHANGES: _Family(("bucket", "kind"), "Cached objects found changed or deleted out of band."),
    UNREAD_LISTINGS: _Family((), "Listings that were relayed but could not be parsed.", [()]),
    ERRORS: _Family(("class",), "Requests that failed.", [("4xx",), ("5xx",), (CUT_OFF,)]),
    ORIGIN_ERRORS: _Family(("origin", "class"), "Requests to an origin that failed, 404 apart."),
    HEDGES: _Family(("origin", "operation", "outcome"), "Reads that an origin was late to answer."),
    JOBS_ENDED: _Family(("kind", "state"), "Jobs that ended.", [*product(JOB_KINDS, _ENDINGS)]),
}


def counted(totals: Counter[Series], buckets: Collection[str] | None) -> Iterator[Metric]:
    """`buckets` are those that may be shown, or None for all."""
    by_name: defaultdict[str, dict[Series, int]] = defaultdict(dict)
    for series, count in totals.items():
        by_name[series[0]][series[1:]] = count
    for name, (labels, text, always) in _FAMILIES.items():
        family = CounterMetricFamily(f"warmget_{name}", text, labels=labels)
        for values, count in sorted((dict.fromkeys(always, 0) | by_name[name]).items()):
            if labels[:1] != ("bucket",) or buckets is None or values[0] in buckets:
                family.add_metric(values, count)
        yield family
    yield _origin_latency(totals, by_name[WAITED_MICROSECONDS])
    text = "1 while any worker finds the origin down, refusing or throttling."
    gauge = GaugeMetricFamily(f"warmget_{TROUBLE}", text, labels=("origin", "kind"))
    for values, workers in sorted(by_name[TROUBLE].items()):
        gauge.add_metric(values, min(workers, 1))
    yield gauge


def _origin_latency(totals: Counter[Series], microseconds: dict[Series, int]) -> Metric:
    family = HistogramMetricFamily(
        "warmget_origin_request_seconds",
        "The wait for an origin's answer to begin, retries included.",
        labels=("origin", "operation"),
    )
    for values, waited in sorted(microseconds.items()):
        counts = accumulate(totals[WAITS, *values, bound] for bound in BOUNDS)
        family.add_metric(values, list(zip(BOUNDS, counts, strict=True)), waited / 1e6)
    return family
