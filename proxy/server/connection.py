"""One client connection, shared between the hit lane and aiohttp.

The lane may speak only when aiohttp has answered all that it was given, and when what it was
given ended on a message boundary. A second parser reads the same bytes as aiohttp's, and only
counts messages. If it meets anything odd, the connection stays with aiohttp for good.
"""

import asyncio
import logging
from collections.abc import Hashable
from typing import Any, cast

import httptools
from aiohttp import web
from aiohttp.http import RawRequestMessage
from aiohttp.http_exceptions import HttpProcessingError, LineTooLong

from proxy.errors import RequestError, S3Error
from proxy.server.crowd import Crowd, Wait
from proxy.server.journal import ID_HEADER, Journal, Visit, current_visit
from proxy.server.lane import Lane, Rest
from proxy.server.limits import MAX_HEAD_BYTES, MAX_HEADER_BYTES, MAX_HEADERS, head_too_large
from proxy.server.reads import finish_head, unexpected
from proxy.server.reply import plan_error
from proxy.server.responses import xml_error
from proxy.server.wire import Wire

log = logging.getLogger(__name__)

# aiohttp's timer does not see the lane's traffic, and would close a busy connection.
_NEVER_SECONDS = 10.0**9
# How long a refused client may go on sending, so that no reset overtakes the refusal.
_LINGER_SECONDS = 1.0


class _Framing:
    """Where the requests that went to aiohttp begin and end."""

    def __init__(self) -> None:
        self.begun = self.headed = self.ended = self.answered = 0
        self.fed = 0
        self.head_bytes = 0  # of a head that has not ended yet
        self._fed_when_answered = 0
        self._lost_track = False
        self._parser = httptools.HttpRequestParser(self)

    def on_message_begin(self) -> None:
        self.begun += 1

    def on_headers_complete(self) -> None:
        self.headed += 1
        self.head_bytes = 0

    def on_message_complete(self) -> None:
        self.ended += 1

    def on_answer(self) -> None:
        self.answered += 1
        self._fed_when_answered = self.fed

    def feed(self, data: bytes) -> None:
        self.fed += len(data)
        if not self._lost_track:
            ended = self.ended
            try:
                self._parser.feed_data(data)
            except (httptools.HttpParserError, httptools.HttpParserUpgrade):
                self._lost_track = True
            # Stray line ends may leave a parser halfway through one.
            self._lost_track |= self.begun == self.ended and data.endswith(b"\r")
            if self.begun > self.headed and self.ended == ended:
                self.head_bytes += len(data)

    @property
    def in_head(self) -> bool:
        return self.fed > self._fed_when_answered if self._lost_track else self.begun > self.headed

    @property
    def in_body(self) -> bool:
        return not self._lost_track and self.headed > self.ended

    @property
    def at_rest(self) -> bool:
        return not self._lost_track and self.begun == self.ended == self.answered


class _Request(web.BaseRequest):
    async def _prepare_hook(self, response: web.StreamResponse) -> None:
        """aiohttp calls it just before it writes a response's head."""
        visit, headers = current_visit.get(), response.headers
        length = 0 if self.method == "HEAD" else response.content_length
        visit.answer(response.status, length, headers.get("X-Cache"), headers.get(ID_HEADER))
        headers[ID_HEADER] = visit.id


def new_request(message: RawRequestMessage, *rest: Any) -> web.BaseRequest:
    """A request for an upgrade is answered without one, and is its connection's last.

    aiohttp drops whatever came behind it in the same read, and so loses its place in the stream.
    """
    if message.upgrade:
        message = message._replace(should_close=True)
    payload, protocol, writer, task = rest
    return _Request(message, payload, protocol, writer, task, asyncio.get_running_loop())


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
        self._journal = connection.journal
        self._on_answer = connection.on_answer

    async def _handle_request(
        self, request: web.BaseRequest, *rest: Any, **named: Any
    ) -> tuple[web.StreamResponse, bool]:
        with Visit(self._journal, self.wire, request.method, request.raw_path):
            return await super()._handle_request(request, *rest, **named)

    async def finish_response(
        self, request: web.BaseRequest, resp: web.StreamResponse, start_time: float | None
    ) -> tuple[web.StreamResponse, bool]:
        response, reset = await super().finish_response(request, resp, start_time)
        if response.keep_alive and not reset:
            self._on_answer()
        return response, reset

    @property
    def is_busy(self) -> bool:
        return self._request_in_progress or bool(self._messages)

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """aiohttp's own would show and log the faulty line, which may hold a secret."""
        error = _malformed(exc) if isinstance(exc, HttpProcessingError) else unexpected(exc)
        if request.writer.output_size:
            self.wire.abort()
            raise ConnectionAbortedError
        response = xml_error(error)
        response.force_close()
        return response

    def log_exception(self, *args: Any, **kw: Any) -> None:
        if not isinstance(kw.get("exc_info"), HttpProcessingError | web.RequestPayloadError):
            super().log_exception(*args, **kw)


def _malformed(error: HttpProcessingError) -> RequestError:
    log.debug("refused a request that cannot be parsed: %s", type(error).__name__)
    if isinstance(error, LineTooLong) or error.message.startswith("Too many headers"):
        return head_too_large()
    return RequestError(400, "BadRequest", "The request is not valid HTTP.")


class Connection(asyncio.Protocol):
    wire: Wire

    def __init__(
        self, server: web.Server, lane: Lane | None, crowd: Crowd, journal: Journal
    ) -> None:
        self.journal = journal
        self._server = server
        self._lane = lane
        self._crowd = crowd
        self._at_rest = True
        self._closing = False
        self._deaf = False  # whatever else comes is dropped
        self._framing = _Framing()
        self._handler: Handler | None = None  # made when first needed
        self._finishing: asyncio.Task[None] | None = None  # a request that the lane has taken
        self._held: list[bytes] = []  # what came meanwhile

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.wire = Wire(cast(asyncio.Transport, transport))
        self._crowd.join(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._crowd.leave(self)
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
        if self._at_rest and self._lane and not wire.paused:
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
                self._finishing = self._crowd.tasks.start(self._finish(answer))
                return
        if self._finishing:
            self._held.append(data)
            wire.transport.pause_reading()
        elif not self._deaf:
            self._hand_over(data)

    def on_answer(self) -> None:
        self._framing.on_answer()
        self._at_rest = self._framing.at_rest
        if self._closing and self._framing.headed <= self._framing.answered:
            self.wire.close()

    def close_when_idle(self) -> None:
        self._closing = True
        if not self._is_busy:
            self.wire.close()

    def state(self) -> tuple[Wait, Hashable]:
        wire, framing = self.wire, self._framing
        if wire.is_blocked:
            return Wait.CLIENT, wire.progress()
        if wire.transport.is_closing() or self._deaf:
            return Wait.CLIENT, None
        if framing.in_body and wire.transport.is_reading():
            return Wait.CLIENT, framing.fed
        if self._is_busy:
            return Wait.SERVER, None
        return Wait.HEAD if framing.in_head else Wait.REQUEST, (wire.writes, framing.answered)

    def refuse(self, error: S3Error) -> None:
        """Answer with this, and end the connection. No other response may be under way."""
        self._deaf, self._at_rest = True, False
        head, body = plan_error(error)
        with Visit(self.journal, self.wire, "-", ""):
            self.wire.write(finish_head(head + b"Connection: close\r\n", len(body)) + body)
        if self.wire.transport.can_write_eof():
            self.wire.transport.write_eof()
        asyncio.get_running_loop().call_later(_LINGER_SECONDS, self.wire.close)

    @property
    def _is_busy(self) -> bool:
        return bool(self._finishing or (self._handler and self._handler.is_busy))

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
            self._deaf = self._closing = True
        else:
            self.refuse(head_too_large())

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
