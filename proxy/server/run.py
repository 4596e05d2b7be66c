"""Starting and stopping the server."""

import asyncio
import contextlib
import logging
import signal
import socket
from collections.abc import AsyncIterator, Callable
from functools import partial
from typing import NamedTuple

import uvloop

from proxy.cache.cache import Cache
from proxy.config.settings import Settings
from proxy.server.http.listener import listening, url_of
from proxy.server.shared_state import SharedState, open_shared_state
from proxy.server.supervisor import STOP_SIGNALS, Supervisor
from proxy.server.tuning import raise_file_limit, trim_now_and_then, tune_for_serving
from proxy.server.worker import working

log = logging.getLogger(__name__)


class Server(NamedTuple):
    url: str
    cache: Cache


@contextlib.asynccontextmanager
async def running(settings: Settings) -> AsyncIterator[Server]:
    """Serve as one worker in the running loop, which should be uvloop's. Raises `StartError`."""
    with listening(settings) as (listener,), open_shared_state(settings) as state:
        url = url_of(listener, settings.server)
        async with working(state, 0, listener) as cache:
            yield Server(url, cache)


def serve(settings: Settings) -> None:
    """Serve until SIGTERM or SIGINT. Raises `StartError`."""
    raise_file_limit()
    count = settings.server.workers
    with listening(settings, count) as listeners, open_shared_state(settings) as state:
        if state.monitor:
            log.info("metrics and health are at %s", url_of(state.monitor))
        announce = partial(log.info, "listening on %s", url_of(listeners[0], settings.server))
        if count == 1:
            _work(state, 0, listeners[0], announce)
        else:
            Supervisor(partial(_work, state), listeners, state.volume.shared).run(announce)


def _work(
    state: SharedState, number: int, listener: socket.socket, on_ready: Callable[[], None]
) -> None:
    async def until_signalled() -> None:
        stop = asyncio.Event()
        for stop_signal in STOP_SIGNALS:
            asyncio.get_running_loop().add_signal_handler(stop_signal, stop.set)
        async with working(state, number, listener):
            tune_for_serving()
            trim_now_and_then()
            on_ready()
            await stop.wait()

    uvloop.run(until_signalled())
    for stop_signal in STOP_SIGNALS:  # a second one must not spoil the exit status
        signal.signal(stop_signal, signal.SIG_IGN)
