"""One client connection, shared between the hit lane and aiohttp.

The lane may speak only when aiohttp has answered all that it was given, and when what it was
given ended on a message boundary. A second parser reads the same bytes as aiohttp's, and only
counts messages. If it meets anything odd, the connection stays with aiohttp for good.
"""

import asyncio
import logging
from typing import Any, cast

import httptools
from aiohttp import web

from proxy.server.lane import Lane, Rest
from proxy.server.limits import MAX_HEADER_BYTES, MAX_HEADERS
from proxy.server.wire import Wire

log = logging.getLogger(__name__)

# aiohttp's timer does not see the lane's traffic, and would close a busy connection.
_NEVER_SECONDS = 10.0**9


class _Framing:
    """Where the requests that went to aiohttp begin and end."""

    def __init__(self) -> None:
        self.begun = self.ended = self.answered = 0
        self._lost_track = False
        self._parser = httptools.HttpRequestParser(self)

    def on_message_begin(self) -> None:
        self.begun += 1

    def on_message_complete(self) -> None:
        self.ended += 1

    def feed(self, data: bytes) -> None:
        if not self._lost_track:
            try:
                self._parser.feed_data(data)
            except (httptools.HttpParserError, httptools.HttpParserUpgrade):
                self._lost_track = True
            # Stray line ends may leave a parser halfway through one.
            self._lost_track |= self.begun == self.ended and data.endswith(b"\r")

    @property
    def at_rest(self) -> bool:
        return not self._lost_track and self.begun == self.ended == self.answered


class Handler(web.RequestHandler):
    """aiohttp's side of a connection. A request finds it as its `protocol`."""

    def __init__(self, server: web.Server, connection: "Connection") -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            keepalive_timeout=_NEVER_SECONDS,
            access_log=cast(Any, None),
            max_line_size=MAX_HEADER_BYTES,
            max_field_size=MAX_HEADER_BYTES,
            max_headers=MAX_HEADERS,
            auto_decompress=False,
        )
        self.wire = connection.wire
        self._on_answer = connection.on_answer

    async def finish_response(
        self, request: web.BaseRequest, resp: web.StreamResponse, start_time: float | None
    ) -> tuple[web.StreamResponse, bool]:
        response, reset = await super().finish_response(request, resp, start_time)
        if response.keep_alive and not reset:
            self._on_answer()
        return response, reset


class Connection(asyncio.Protocol):
    wire: Wire

    def __init__(self, server: web.Server, lane: Lane | None, peers: set["Connection"]) -> None:
        self._server = server
        self._lane = lane
        self._peers = peers
        self._at_rest = True
        self._closing = False
        self._framing = _Framing()
        self._handler: Handler | None = None  # made when first needed
        self._finishing: asyncio.Task[None] | None = None  # a request that the lane has taken
        self._held: list[bytes] = []  # what came meanwhile

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.wire = Wire(cast(asyncio.Transport, transport))
        self._peers.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._peers.discard(self)
        self.wire.lost()
        if handler := self._handler:
            self._handler = None
            handler.connection_lost(exc)

    def pause_writing(self) -> None:
        self.wire.pause()
        if self._handler:
            self._handler.pause_writing()

    def resume_writing(self) -> None:
        self.wire.resume()
        if self._handler:
            self._handler.resume_writing()

    def data_received(self, data: bytes) -> None:
        if self._at_rest and self._lane and not self.wire.paused:
            answer = self._lane.serve(data, self.wire)
            if answer is True:
                return
            if answer is not False:
                self._at_rest = False
                self._finishing = asyncio.create_task(self._finish(answer))
                return
        if self._finishing:
            self._held.append(data)
            self.wire.transport.pause_reading()
            return
        self._framing.feed(data)
        self._at_rest = self._framing.at_rest
        (self._handler or self._start_handler()).data_received(data)

    def on_answer(self) -> None:
        self._framing.answered += 1
        self._at_rest = self._framing.at_rest
        if self._closing:
            self.close_when_idle()

    def close_when_idle(self) -> None:
        self._closing = True
        if not self._finishing and self._framing.begun <= self._framing.answered:
            self.wire.close()

    def _start_handler(self) -> Handler:
        self._handler = Handler(self._server, self)
        self._handler.connection_made(self.wire.transport)
        if self.wire.paused:
            self._handler.pause_writing()
        return self._handler

    async def _finish(self, rest: Rest) -> None:
        transport = self.wire.transport
        try:
            await rest
        except BaseException as error:
            transport.abort()  # a body that merely stops short leaves the client waiting
            if not isinstance(error, ConnectionError):
                raise
            return
        self._finishing, self._at_rest = None, True
        if self._closing:
            self.wire.close()
        elif self._held and not transport.is_closing():
            held, self._held = b"".join(self._held), []
            transport.resume_reading()
            self.data_received(held)
