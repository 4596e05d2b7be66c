"""`/_/metrics`: the counters of all workers, and what the cache holds now."""

import asyncio
import contextlib
import shutil
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from proxy.cache.buckets.traffic import MAX_BUCKETS, OTHER
from proxy.cache.cache import Cache
from proxy.errors import DiskError
from proxy.jobs.jobs import Jobs
from proxy.jobs.record import Record, State
from proxy.server.api.call import ControlCall, Routes
from proxy.server.metrics.counted import JOB_KINDS, counted
from proxy.snapshots.coverage import Coverage
from proxy.store.maintenance.inspection import Usage, read_usage
from proxy.store.shared.memory import Cell

METRICS_PATH = "/_/metrics"

# The counters matter most when the disk has failed or hangs, so they do not wait long for it.
_DISK_SECONDS = 3.0
_USAGE = {
    "objects": ("warmget_cached_objects", "Objects that are cached, in whole or in part."),
    "cached_bytes": ("warmget_cached_bytes", "Bytes of objects that are cached."),
    "disk_bytes": ("warmget_disk_bytes", "What those objects take on disk."),
}
_OF_SNAPSHOTS = {
    "objects": ("warmget_snapshot_objects", "Objects that a snapshot names."),
    "bytes": ("warmget_snapshot_bytes", "The size of those objects."),
    "cached_objects": ("warmget_snapshot_cached_objects", "Those of them that are cached."),
    "cached_bytes": ("warmget_snapshot_cached_bytes", "Their bytes that are cached."),
}


class _Collected(NamedTuple):
    families: list[Metric]

    def collect(self) -> list[Metric]:
        return self.families


class Metrics:
    def __init__(self, cache: Cache, jobs: Jobs, coverage: Coverage) -> None:
        self._coverage = coverage
        self._store = cache.store
        self._counters = cache.buckets.traffic.counters
        self._jobs = jobs
        self.routes: Routes = {METRICS_PATH: {"GET": self._show}}

    async def scrape(self, buckets: Collection[str] | None) -> web.Response:
        """`buckets` are those that may be shown, or None for all."""
        families = await self._from_disk(buckets)
        families += _snapshots(await self._coverage.recent(buckets))
        families += [*self._from_memory(), *counted(self._counters.totals(), buckets)]
        body = generate_latest(_Collected(families))
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async def _show(self, call: ControlCall) -> web.Response:
        return await self.scrape(call.grant.buckets)

    async def _from_disk(self, buckets: Collection[str] | None) -> list[Metric]:
        families: list[Metric] = []
        with contextlib.suppress(DiskError, OSError):  # `TimeoutError` is one of these
            async with asyncio.timeout(_DISK_SECONDS):
                disk = await asyncio.to_thread(shutil.disk_usage, self._store.volume.settings.dir)
                text = "Free space on the cache's file system."
                families.append(GaugeMetricFamily("warmget_disk_free_bytes", text, disk.free))
                families += _usage(await read_usage(self._store), buckets)
                families.append(_running(await self._jobs.show_all()))
        return families

    def _from_memory(self) -> Iterator[Metric]:
        volume, degraded = self._store.volume, self._store.health.degraded
        yield GaugeMetricFamily("warmget_capacity_bytes", "cache.size.", volume.settings.size)
        yield GaugeMetricFamily("warmget_degraded", "1 while the disk is failing.", degraded)
        for name, text, cell in (
            ("warmget_evictions", "Objects evicted for room.", Cell.EVICTIONS),
            ("warmget_evicted_bytes", "What they took on disk.", Cell.EVICTED_BYTES),
        ):
            yield CounterMetricFamily(name, text, volume.shared.cells[cell])


def _usage(usage: dict[str, Usage], buckets: Collection[str] | None) -> Iterator[Metric]:
    shown = [name for name in usage if buckets is None or name in buckets]
    shown.sort(key=lambda name: usage[name].disk_bytes, reverse=True)
    for field, (metric, text) in _USAGE.items():
        amounts: Counter[str] = Counter()
        for rank, name in enumerate(shown):
            amounts[name if rank < MAX_BUCKETS else OTHER] += getattr(usage[name], field)
        family = GaugeMetricFamily(metric, text, labels=["bucket"])
        for label, amount in amounts.items():
            family.add_metric([label], amount)
        yield family


def _snapshots(snapshots: list[dict[str, Any]]) -> Iterator[Metric]:
    for field, (metric, text) in _OF_SNAPSHOTS.items():
        family = GaugeMetricFamily(metric, text, labels=["snapshot", "bucket"])
        for each in snapshots:
            if each[field] is not None:
                family.add_metric([each["name"], each["bucket"]], each[field])
        yield family


def _running(records: list[Record]) -> Metric:
    counts = Counter(record.kind for record in records if record.state is State.RUNNING)
    family = GaugeMetricFamily("warmget_jobs_running", "Jobs that are running.", labels=["kind"])
    for kind in JOB_KINDS:
        family.add_metric([kind], counts[kind])
    return family
