"""Gathering what one viewer may see."""

import asyncio
from collections.abc import Mapping
from typing import Any

from aiohttp import web

from proxy.cache.cache import Cache
from proxy.config.settings import Settings
from proxy.errors import DiskError
from proxy.freshness.properties import Properties, PropertyValue
from proxy.jobs.jobs import Jobs
from proxy.jobs.record import State
from proxy.origin.trouble import troubles
from proxy.server.access.grant import Grant
from proxy.server.api.jobs import visible_jobs
from proxy.server.api.stats import Statistics
from proxy.server.status.charts import draw
from proxy.server.status.history import History
from proxy.snapshots.coverage import Coverage
from proxy.store.maintenance.inspection import read_usage
from proxy.store.properties import PropertyFile

PAGE_PATH = "/_/"
_REFRESH_SECONDS = 5
_BUILT_IN = Properties().by_name()


class StatusPage:
    def __init__(
        self, settings: Settings, history: History, cache: Cache, jobs: Jobs, coverage: Coverage
    ) -> None:
        self.coverage = coverage
        self._settings = settings
        self._history = history
        self._cache = cache
        self._jobs = jobs
        self._statistics = Statistics(cache)
        self._set_at_run_time = PropertyFile(cache.store.volume)

    async def show(self, grant: Grant, query: Mapping[str, str]) -> web.Response:
        # Late, so that a server whose page is never opened does not load the templates.
        from proxy.server.status.markup import HEADERS, render

        refresh = None if "paused" in query else _REFRESH_SECONDS
        html = await asyncio.to_thread(render, refresh=refresh, **await self._gather(grant))
        body = html.encode(errors="backslashreplace")
        return web.Response(body=body, content_type="text/html", charset="utf-8", headers=HEADERS)

    async def _gather(self, grant: Grant) -> dict[str, Any]:
        store, changes = self._cache.store, self._cache.change_log.recent()
        try:
            usage, jobs = await read_usage(store), await visible_jobs(self._jobs, grant)
            trouble = None
        except DiskError as error:  # which is when the rest of the page is needed most
            usage, jobs, trouble = {}, [], error.message
        named = [*self._settings.buckets, *self._set_at_run_time.buckets()]
        stats = self._statistics.of(grant, usage, also=named)
        return {
            **stats,
            "trouble": trouble,
            "degraded": store.health.degraded,
            "origins": troubles(self._cache.buckets.traffic.counters),
            "charts": draw(self._history.samples(grant)),
            "properties": {name: self._unusual_properties(name) for name in stats["buckets"]},
            "jobs": sorted(jobs, key=lambda job: job.state is not State.RUNNING),
            "snapshots": await self.coverage.recent(grant.buckets),
            "changes": [each for each in changes if grant.allows(each.bucket)],
        }

    def _unusual_properties(self, bucket: str) -> dict[str, PropertyValue]:
        values = self._cache.buckets.get(bucket).properties.by_name()
        return {name: value for name, value in values.items() if value != _BUILT_IN[name]}
