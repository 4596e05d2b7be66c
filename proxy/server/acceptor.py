"""Accepting connections on one socket, and closing them at shutdown."""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass

from aiohttp import web

from proxy.config.settings import LimitSettings
from proxy.server.connection import Connection
from proxy.server.http.connection_limits import ConnectionLimits
from proxy.server.http.handler import new_request
from proxy.server.http.listener import BACKLOG
from proxy.server.http.request_log import RequestLog
from proxy.server.lane.lane import Lane


@dataclass(frozen=True)
class Acceptor:
    handle: Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]
    request_log: RequestLog
    limits: LimitSettings
    lane: Lane | None = None
    tls: ssl.SSLContext | None = None

    @contextlib.asynccontextmanager
    async def open(
        self, listener: socket.socket, *endings: Callable[[], Awaitable[None]]
    ) -> AsyncIterator[None]:
        """`endings` run while the last responses finish: a client may be waiting for a job."""
        http = web.Server(self.handle, request_factory=new_request)
        connections = ConnectionLimits(self.limits)
        server = await asyncio.get_running_loop().create_server(
            lambda: Connection(http, self.lane, connections, self.request_log),
            sock=listener,
            backlog=BACKLOG,
            ssl=self.tls,
            ssl_handshake_timeout=self.limits.head_timeout if self.tls else None,
        )
        connections.tasks.start(connections.watch())
        try:
            yield
        finally:
            server.close()
            await asyncio.gather(*(end() for end in endings), connections.close_all())
            await http.shutdown(timeout=0.1)
            await connections.tasks.cancel()
