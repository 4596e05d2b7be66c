"""The proxy's own routes, under `/_/`: who may call them, and which one a request is for."""

import re
import time
from collections.abc import Collection

from aiohttp import web

from proxy.cache.cache import Cache
from proxy.errors import RequestError
from proxy.jobs.jobs import Jobs
from proxy.origin.trouble import troubles
from proxy.server.access.claim import Message
from proxy.server.access.gate import Gate
from proxy.server.api.call import ControlCall, Routes
from proxy.server.api.jobs import JobRoutes
from proxy.server.api.names import NAMES_PATH, NameRoutes
from proxy.server.api.objects import ObjectRoutes
from proxy.server.api.pins import PinRoutes
from proxy.server.api.properties import PropertyRoutes
from proxy.server.api.snapshots import SnapshotRoutes
from proxy.server.api.stats import StatsRoutes
from proxy.server.http.target import check_bucket_name, decode
from proxy.server.metrics.scrape import Metrics
from proxy.server.status.login import admit_viewer
from proxy.server.status.page import PAGE_PATH, StatusPage

HEALTH_PATH = "/_/health"


class Control:
    def __init__(self, cache: Cache, jobs: Jobs, page: StatusPage, gate: Gate) -> None:
        self._cache = cache
        self._page = page
        self._gate = gate
        self._routes: Routes = {
            **PropertyRoutes(cache.buckets).routes,
            **NameRoutes(cache.buckets).routes,
            **PinRoutes(cache.store).routes,
            **ObjectRoutes(cache).routes,
            **StatsRoutes(cache).routes,
            **JobRoutes(jobs).routes,
            **SnapshotRoutes(cache, jobs, page.coverage).routes,
            **Metrics(cache, jobs, page.coverage).routes,
        }

    async def handle(self, request: web.BaseRequest, message: Message) -> web.StreamResponse:
        if message.path == HEALTH_PATH:
            require_method(request, ("GET", "HEAD"))
            return health(self._cache)
        if message.path == PAGE_PATH:
            require_method(request, ("GET", "HEAD"))
            return await self._page.show(admit_viewer(self._gate, message), dict(message.query))
        call = await self._admit(request, message)
        for pattern, methods in self._routes.items():
            if match := re.fullmatch(pattern, message.path):
                require_method(request, methods)
                if bucket := decode(match.groupdict().get("bucket", "")):
                    check_bucket_name(bucket)
                    call.grant.require(bucket)
                return await methods[request.method](call, *map(decode, match.groups()))
        raise RequestError(404, "NotFound", "There is no such route.")

    async def _admit(self, request: web.BaseRequest, message: Message) -> ControlCall:
        grant, payload_hash, _ = self._gate.admit(message, time.time())
        if not message.path.startswith(NAMES_PATH):
            grant.require_admin()
        if message.headers.get("expect", "").lower() == "100-continue":
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        return ControlCall(request, dict(message.query), grant, payload_hash)


def health(cache: Cache) -> web.Response:
    # 200 either way: a degraded proxy still serves, and a restart would not mend its disk.
    report: dict[str, object] = {"status": "degraded" if cache.store.health.degraded else "ok"}
    if origins := troubles(cache.buckets.traffic.counters):
        report["origins"] = origins
    return web.json_response(report)


def require_method(request: web.BaseRequest, allowed: Collection[str]) -> None:
    if request.method not in allowed:
        raise RequestError(405, "MethodNotAllowed", f"Use {' or '.join(allowed)}.")
