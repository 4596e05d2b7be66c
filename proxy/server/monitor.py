"""What `server.monitor_listen` serves: metrics and health, to anyone and under any host name."""

from aiohttp import web

from proxy.cache.cache import Cache
from proxy.errors import RequestError
from proxy.jobs.jobs import Jobs
from proxy.server.access.grant import Grant
from proxy.server.control import HEALTH_PATH, health, require_method
from proxy.server.http.responses import json_error
from proxy.server.metrics.scrape import METRICS_PATH, Metrics
from proxy.snapshots.coverage import Coverage


class Monitor:
    def __init__(self, cache: Cache, jobs: Jobs, coverage: Coverage, grant: Grant) -> None:
        self._cache = cache
        self._metrics = Metrics(cache, jobs, coverage)
        self._buckets = grant.buckets

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        path = request.raw_path.partition("?")[0]
        try:
            if path not in (HEALTH_PATH, METRICS_PATH):
                text = f"This address serves only {METRICS_PATH} and {HEALTH_PATH}."
                raise RequestError(404, "NotFound", text)
            require_method(request, ("GET", "HEAD"))
        except RequestError as error:
            return json_error(error)
        if path == HEALTH_PATH:
            return health(self._cache)
        return await self._metrics.scrape(self._buckets)
