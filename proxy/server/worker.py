"""One event loop's worth of server: its store, origin, cache and connections."""

import contextlib
import socket
from collections.abc import AsyncIterator
from dataclasses import replace
from functools import partial

from proxy.cache.buckets.buckets import Buckets
from proxy.cache.buckets.traffic import Traffic
from proxy.cache.cache import Cache
from proxy.config.settings import OriginSettings
from proxy.jobs.jobs import Jobs
from proxy.origin.hedged import HedgedOrigin
from proxy.origin.hedger import Hedger
from proxy.origin.protocol import Origin
from proxy.origin.registry import OriginClass, Registry
from proxy.origin.retry_policy import RetryPolicy
from proxy.origin.trouble import TroubleWatch
from proxy.server.acceptor import Acceptor
from proxy.server.access.gate import Gate
from proxy.server.access.grant import Grant
from proxy.server.http.limits import fit_to_descriptors
from proxy.server.http.listener import is_on_loopback
from proxy.server.http.request_log import RequestLog
from proxy.server.lane.lane import Lane
from proxy.server.metrics.meter import Meter
from proxy.server.monitor import Monitor
from proxy.server.origin_limits import LimitedOrigin, OriginLimits
from proxy.server.router import Router
from proxy.server.shared_state import SharedState
from proxy.server.status.page import StatusPage
from proxy.snapshots.coverage import Coverage
from proxy.store.maintenance.upkeep import Upkeep
from proxy.store.properties import PropertyFile
from proxy.store.store import Store

# Probes and scrapes need few, and must not take the descriptors that reads need.
_MONITOR_CONNECTIONS = 32
_MONITOR_IDLE_SECONDS = 90.0


@contextlib.asynccontextmanager
async def working(state: SharedState, number: int, listener: socket.socket) -> AsyncIterator[Cache]:
    limits = fit_to_descriptors(state.settings.limits)
    origin_limits = OriginLimits(limits)
    async with (
        _open_cache(state, number, origin_limits) as cache,
        contextlib.AsyncExitStack() as stack,
    ):
        await stack.enter_async_context(state.history.kept_by(number))
        jobs, coverage = Jobs(cache), Coverage(cache)
        await state.snapshots.provide(cache, jobs, Grant.of(state.settings.server).require)
        if state.monitor:  # it closes last, so that probes pass while responses finish
            await stack.enter_async_context(
                _monitoring(state, state.monitor, cache, jobs, coverage)
            )
        gate = Gate(state.settings, on_loopback=is_on_loopback(listener))
        page = StatusPage(state.settings, state.history, cache, jobs, coverage)
        router = Router(cache, jobs, page, gate, state.via, origin_limits.memory)
        request_log = RequestLog(cache.buckets.traffic.tally, logs_access=state.settings.log.access)
        lane = Lane(cache, gate, request_log) if state.settings.server.hit_lane else None
        acceptor = Acceptor(router.handle, request_log, limits, lane, state.tls)
        await stack.enter_async_context(acceptor.open(listener, cache.background.aclose))
        yield cache


@contextlib.asynccontextmanager
async def _open_cache(
    state: SharedState, number: int, origin_limits: OriginLimits
) -> AsyncIterator[Cache]:
    settings, volume = state.settings, state.volume
    async with contextlib.AsyncExitStack() as stack:
        properties = PropertyFile(volume)
        traffic = Traffic(state.counters, number, state.change_log)

        def build(
            make: OriginClass, section: OriginSettings, name: str
        ) -> tuple[Origin, RetryPolicy]:
            policy = RetryPolicy.of(section, TroubleWatch(traffic.tally, name))
            origin = make(section, state.via, policy=policy)
            limited = LimitedOrigin(origin, origin_limits, Meter(traffic.tally, name))
            # Outermost, so that a hedge is limited and metered like any other request.
            hedger = partial(Hedger, section, policy, traffic.tally)
            hedged = HedgedOrigin(limited, heads=hedger((name, "head")), gets=hedger((name, "get")))
            # With hedging off, the hedgers serve only to show their metrics at zero.
            return hedged if section.hedge_percent else limited, policy

        origins = Registry(settings, state.via, build=build)
        stack.push_async_callback(origins.close)
        store = Store(volume, number)
        stack.push_async_callback(store.close)
        buckets = Buckets(settings, origins, properties, store, traffic)
        cache = Cache(store, buckets, settings.origin.retries)
        stack.push_async_callback(cache.close)
        await stack.enter_async_context(Upkeep(store, properties).running())
        await buckets.notice_repointing()
        yield cache


def _monitoring(
    state: SharedState, listener: socket.socket, cache: Cache, jobs: Jobs, coverage: Coverage
) -> contextlib.AbstractAsyncContextManager[None]:
    limits = replace(
        state.settings.limits, connections=_MONITOR_CONNECTIONS, idle_timeout=_MONITOR_IDLE_SECONDS
    )
    monitor = Monitor(cache, jobs, coverage, Grant.of(state.settings.server))
    request_log = RequestLog(cache.buckets.traffic.tally, logs_access=False)
    return Acceptor(monitor.handle, request_log, limits).open(listener)
