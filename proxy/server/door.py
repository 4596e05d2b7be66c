"""Accepting connections on one socket, and seeing them out."""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass

from aiohttp import web

from proxy.config.settings import LimitSettings
from proxy.server.connection import Connection
from proxy.server.crowd import Crowd
from proxy.server.handler import new_request
from proxy.server.journal import Journal
from proxy.server.lane import Lane
from proxy.server.listener import BACKLOG


@dataclass(frozen=True)
class Door:
    handle: Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]
    journal: Journal
    limits: LimitSettings
    lane: Lane | None = None
    tls: ssl.SSLContext | None = None

    @contextlib.asynccontextmanager
    async def open(
        self, listener: socket.socket, *endings: Callable[[], Awaitable[None]]
    ) -> AsyncIterator[None]:
        """`endings` run while the last responses finish: a client may be waiting for a job."""
        http = web.Server(self.handle, request_factory=new_request)
        crowd = Crowd(self.limits)
        server = await asyncio.get_running_loop().create_server(
            lambda: Connection(http, self.lane, crowd, self.journal),
            sock=listener,
            backlog=BACKLOG,
            ssl=self.tls,
            ssl_handshake_timeout=self.limits.head_timeout if self.tls else None,
        )
        crowd.tasks.start(crowd.watch())
        try:
            yield
        finally:
            server.close()
            await asyncio.gather(*(end() for end in endings), crowd.disperse())
            await http.shutdown(timeout=0.1)
            await crowd.tasks.cancel()
