"""Starting and stopping the server."""

import asyncio
import contextlib
import gc
import logging
import resource
import secrets
import signal
from collections.abc import AsyncIterator
from typing import NamedTuple

import uvloop

from proxy.cache.cache import Cache
from proxy.config.settings import Settings
from proxy.server.listener import listen, url_of
from proxy.server.worker import accepting, open_cache
from proxy.store.volume import Volume

log = logging.getLogger(__name__)


class Server(NamedTuple):
    url: str
    cache: Cache


@contextlib.asynccontextmanager
async def running(settings: Settings) -> AsyncIterator[Server]:
    """Serve in the running loop, which should be uvloop's. Raises `StartError`."""
    via = f"warmget-{secrets.token_hex(8)}"
    with listen(settings.server) as listener, contextlib.closing(Volume(settings.cache)) as volume:
        url = url_of(listener)
        async with (
            open_cache(settings, volume, via) as cache,
            accepting(settings, cache, listener, via),
        ):
            yield Server(url, cache)


def serve(settings: Settings) -> None:
    """Serve until SIGTERM or SIGINT. Raises `StartError`."""
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    uvloop.run(_serve_until_signalled(settings))


async def _serve_until_signalled(settings: Settings) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with running(settings) as server:
        gc.freeze()  # what is loaded by now lives for good, and need not be searched for cycles
        log.info("listening on %s", server.url)
        await stop.wait()
