"""One client connection, shared between the hit lane and aiohttp.

The lane may speak only when aiohttp has answered all that it was given, and when what it was
given ended on a message boundary.
"""

import asyncio
from collections.abc import Hashable
from typing import cast

from aiohttp import web

from proxy.errors import S3Error
from proxy.server.http.connection_limits import ConnectionLimits, Wait
from proxy.server.http.framing import Framing
from proxy.server.http.handler import Handler
from proxy.server.http.limits import MAX_HEAD_BYTES, head_too_large
from proxy.server.http.request_log import LoggedRequest, RequestLog
from proxy.server.http.responses import unexpected
from proxy.server.http.wire import Wire
from proxy.server.lane.lane import Lane
from proxy.server.s3.reads import Rest, finish_head
from proxy.server.s3.reply import plan_error

# How long a refused client may go on sending, so that no reset overtakes the refusal.
_LINGER_SECONDS = 1.0


class Connection(asyncio.Protocol):
    wire: Wire

    def __init__(
        self,
        server: web.Server,
        lane: Lane | None,
        connections: ConnectionLimits,
        request_log: RequestLog,
    ) -> None:
        self._request_log = request_log
        self._server = server
        self._lane = lane
        self._connections = connections
        self._at_rest = True
        self._closing = False
        self._ignores_input = False  # whatever else comes is dropped
        self._framing = Framing()
        self._handler: Handler | None = None  # made when first needed
        self._finishing: asyncio.Task[None] | None = None  # a request that the lane has taken
        self._held: list[bytes] = []  # input that arrived while it was being answered

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.wire = Wire(cast(asyncio.Transport, transport))
        self._connections.join(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._connections.leave(self)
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
        wire = self.wire
        if self._at_rest and self._lane is not None and not wire.paused:
            writes = wire.writes
            try:
                answer = self._lane.serve(data, wire)
            except Exception as error:
                self._fail(error, has_spoken=wire.writes != writes)
                return
            if answer is True:
                return
            if answer is not False:
                self._at_rest = False
                self._finishing = self._connections.tasks.start(self._finish(answer))
                return
        if self._finishing:
            self._held.append(data)
            wire.transport.pause_reading()
        elif not self._ignores_input:
            self._hand_over(data)

    def eof_received(self) -> bool:
        """A client that has stopped sending may still be reading. True keeps the connection.

        One that has left looks the same, until the next bytes that we send bring a reset.
        """
        framing = self._framing
        is_owed = self._is_busy or framing.headed > framing.answered
        # The event loop ends a TLS connection here whatever we say.
        if not is_owed or framing.in_body or not self.wire.transport.can_write_eof():
            return False
        self._closing = True
        self.wire.watch_for_reset()
        return True

    def close_when_idle(self) -> None:
        self._closing = True
        if not self._is_busy:
            self.wire.close()

    def state(self) -> tuple[Wait, Hashable]:
        wire, framing = self.wire, self._framing
        if wire.is_blocked:
            return Wait.CLIENT, wire.progress()
        if wire.transport.is_closing() or self._ignores_input:
            return Wait.CLIENT, None
        if framing.in_body and wire.transport.is_reading():
            return Wait.CLIENT, framing.fed
        if self._is_busy:
            return Wait.SERVER, None
        return Wait.HEAD if framing.in_head else Wait.REQUEST, (wire.writes, framing.answered)

    def refuse(self, error: S3Error) -> None:
        """Answer with this, and end the connection. No other response may be under way."""
        self._ignores_input, self._at_rest = True, False
        head, body = plan_error(error)
        with LoggedRequest(self._request_log, self.wire, "-", ""):
            self.wire.write(finish_head(head + b"Connection: close\r\n", len(body)) + body)
        if self.wire.transport.can_write_eof():
            self.wire.transport.write_eof()
        asyncio.get_running_loop().call_later(_LINGER_SECONDS, self.wire.close)

    @property
    def _is_busy(self) -> bool:
        return bool(self._finishing or (self._handler and self._handler.is_busy))

    def _on_answer(self) -> None:
        self._framing.on_answer()
        self._at_rest = self._framing.at_rest
        if self._closing and self._framing.headed <= self._framing.answered:
            self.wire.close()

    def _fail(self, error: Exception, *, has_spoken: bool) -> None:
        failure = unexpected(error)
        if has_spoken:
            self.wire.abort()
        else:
            self.refuse(failure)

    def _hand_over(self, data: bytes) -> None:
        self._framing.feed(data)
        self._at_rest = self._framing.at_rest
        if self._framing.head_bytes <= MAX_HEAD_BYTES:
            (self._handler or self._start_handler()).data_received(data)
        elif self._is_busy:
            self._ignores_input = self._closing = True
        else:
            self.refuse(head_too_large())

    def _start_handler(self) -> Handler:
        self._handler = Handler(self._server, self.wire, self._request_log, self._on_answer)
        self._handler.connection_made(self.wire.transport)
        if self.wire.paused:
            self._handler.pause_writing()
        return self._handler

    async def _finish(self, rest: Rest) -> None:
        transport = self.wire.transport
        try:
            await rest
        except BaseException as error:
            # The task's error leads back here, and that cycle would keep the object's file open.
            self._finishing, self._ignores_input = None, True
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
