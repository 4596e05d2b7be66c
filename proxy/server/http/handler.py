"""aiohttp's side of a connection: its limits, its errors, and each request's log entry."""

import asyncio
import logging
from collections.abc import Callable
from typing import Any, cast

from aiohttp import HttpVersion11, web
from aiohttp.http import RawRequestMessage, StreamWriter
from aiohttp.http_exceptions import HttpProcessingError, LineTooLong
from multidict import CIMultiDict

from proxy.errors import RequestError
from proxy.server.http.absolute_form import in_origin_form
from proxy.server.http.limits import MAX_HEADER_BYTES, MAX_HEADERS, head_too_large
from proxy.server.http.request_log import ID_HEADER, LoggedRequest, RequestLog, current_request
from proxy.server.http.responses import unexpected, xml_error
from proxy.server.http.wire import Wire
from proxy.store.model.description import header_lines

log = logging.getLogger(__name__)

# aiohttp's timer does not see the lane's traffic, and would close a busy connection.
_NEVER_SECONDS = 10.0**9


class _Request(web.BaseRequest):
    async def _prepare_hook(self, response: web.StreamResponse) -> None:
        """aiohttp calls it just before it writes a response's head."""
        logged, headers = current_request.get(), response.headers
        length = 0 if self.method == "HEAD" else response.content_length
        logged.answer(response.status, length, headers.get("X-Cache"), headers.get(ID_HEADER))
        headers[ID_HEADER] = logged.id
        # HTTP/1.0 has no chunks, so only a close can end a body of unknown length.
        if length is None and self.version < HttpVersion11:
            response.force_close()
            headers["Connection"] = "close"


class _Writer(StreamWriter):
    async def write_headers(self, status_line: str, headers: CIMultiDict[str]) -> None:
        """aiohttp's own drops the bytes of a header that are not UTF-8."""
        if all(value.isascii() for value in headers.values()):
            await super().write_headers(status_line, headers)
            return
        # It is still given the rest of each value, to refuse line breaks and the like.
        plain = [(name, text.encode("ascii", "ignore").decode()) for name, text in headers.items()]
        await super().write_headers(status_line, CIMultiDict(plain))
        lines = header_lines(list(headers.items()))
        self._headers_buf = b"%b\r\n%b\r\n" % (status_line.encode(), lines)


def new_request(message: RawRequestMessage, *rest: Any) -> web.BaseRequest:
    """A request for an upgrade is answered without one, and is its connection's last.

    aiohttp drops whatever came behind it in the same read, and so loses its place in the stream.
    """
    if message.upgrade:
        message = message._replace(should_close=True)
    if not message.path.startswith("/"):
        message = in_origin_form(message)
    payload, protocol, _, task = rest
    loop = asyncio.get_running_loop()
    return _Request(message, payload, protocol, _Writer(protocol, loop), task, loop)


class Handler(web.RequestHandler):
    """A request finds it as its `protocol`."""

    def __init__(
        self, server: web.Server, wire: Wire, request_log: RequestLog, on_answer: Callable[[], None]
    ) -> None:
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
        self.wire = wire
        self._request_log = request_log
        self._on_answer = on_answer

    async def _handle_request(
        self, request: web.BaseRequest, *rest: Any, **named: Any
    ) -> tuple[web.StreamResponse, bool]:
        with LoggedRequest(self._request_log, self.wire, request.method, request.raw_path):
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
