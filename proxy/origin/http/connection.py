"""A connection to an origin, which carries one exchange at a time.

Its methods raise `TimeoutError`, `ConnectionError` or `MalformedResponseError`.
"""

import asyncio
import contextlib
import ssl
from collections.abc import AsyncIterable, Awaitable, Callable
from typing import cast

from proxy.origin.http.response import READ_AHEAD_BYTES, MalformedResponseError, Response
from proxy.origin.http.salvage import Salvage
from proxy.origin.protocol import Chunk

_WRITE_BYTES = 2**19
# Under the 20 s or so after which S3 closes an idle connection.
_IDLE_SECONDS = 15.0
# How long curl and botocore wait for 100 Continue.
_CONTINUE_SECONDS = 1.0


class BodyError(Exception):
    """Carries the error of the body being sent, so that it is not taken for the origin's."""


class NotContinuedError(Exception):
    """The origin did not ask for the body. None of it was sent, so the request had no effect."""

    def __init__(self, *, hung_up: bool) -> None:
        self.hung_up = hung_up


class Connection(asyncio.BufferedProtocol):
    def __init__(
        self,
        timeout: float,
        scratch: memoryview,
        on_idle: Callable[["Connection"], None],
        on_lost: Callable[["Connection"], None],
    ) -> None:
        """`scratch` may be shared by all connections of one loop."""
        self._timeout = timeout
        self._scratch = scratch
        self._into_room = False
        self._on_idle = on_idle
        self._on_lost = on_lost
        self._loop = asyncio.get_running_loop()
        self._response: Response | None = None
        self._failure: Exception | None = None
        self._waiter: asyncio.Future[None] | None = None
        self._can_write = True
        self._reading = True
        self._sent_all = False
        self._salvage: Salvage | None = None
        self._tls: ssl.SSLObject | None = None
        # One timer serves every wait. It is moved only when it fires early, and so seldom.
        self._deadline = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._timer_due = 0.0

    @property
    def is_open(self) -> bool:
        return self._failure is None

    async def start_tls(self, context: ssl.SSLContext, hostname: str) -> None:
        """A step of its own, since `Salvage` needs the transport that lies beneath TLS."""
        secured = await self._loop.start_tls(self._tcp, self, context, server_hostname=hostname)
        self._transport = cast(asyncio.Transport, secured)
        self._tls = self._transport.get_extra_info("ssl_object")

    async def open_tunnel(self, head: bytes) -> int:
        """Send a forward proxy this CONNECT, and return the status of its answer."""
        response = await self.exchange("CONNECT", head, b"")
        self._response = None
        return response.status

    async def exchange(
        self, method: str, head: bytes, body: bytes | AsyncIterable[bytes]
    ) -> Response:
        """Returns once the response's head has come. Call `release` afterwards, come what may."""
        response = self._response = Response(method)
        self._sent_all = False
        if body:
            self._guard_the_end()
        if isinstance(body, bytes) and len(body) <= _WRITE_BYTES:
            self._write(head + body)
            self._sent_all = True
        else:
            self._write(head)
            await self._upload(body, response)
        while not response.status:
            await self._wait()
        return response

    async def exchange_if_alive(
        self, method: str, head: bytes, body: bytes | AsyncIterable[bytes]
    ) -> Response:
        """The same, but the body waits for the origin's 100 Continue. Or `NotContinuedError`."""
        response = self._response = Response(method)
        self._sent_all = False
        self._guard_the_end()
        try:
            self._write(head[:-2] + b"Expect: 100-continue\r\n\r\n")
            async with asyncio.timeout(_CONTINUE_SECONDS):
                while not (response.continued or response.status):
                    await self._wait()
        except OSError as error:
            raise NotContinuedError(hung_up=not isinstance(error, TimeoutError)) from error
        if response.status == 417:
            raise NotContinuedError(hung_up=False)
        await self._upload(body, response)
        while not response.status:
            await self._wait()
        return response

    async def read(self, response: Response) -> Chunk:
        """The next bytes of the body, or none at its end."""
        while not (response.buffered or response.complete):
            await self._wait()
        chunk = response.take()
        if not self._reading and response.buffered < READ_AHEAD_BYTES and self.is_open:
            self._reading = True
            self._transport.resume_reading()
        return chunk

    def release(self) -> None:
        response, self._response = self._response, None
        if self._salvage:
            self._salvage.remove()
            self._salvage = None
        ended = response and response.complete and response.reusable
        if ended and self._sent_all and self._can_write and self._reading and self.is_open:
            self._expire_in(_IDLE_SECONDS)
            self._on_idle(self)
        else:
            self.abort()

    def abort(self, failure: Exception | None = None) -> None:
        self._failure = self._failure or failure or ConnectionAbortedError()
        self._transport.abort()
        self._wake()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = self._tcp = cast(asyncio.Transport, transport)

    def get_buffer(self, sizehint: int) -> memoryview:
        room = self._response and self._response.room()
        self._into_room = room is not None
        return room or self._scratch

    def buffer_updated(self, nbytes: int) -> None:
        response = self._response
        if response is None:
            self.abort()  # nothing was asked
            return
        try:
            if self._into_room:
                response.room_filled(nbytes)
            else:
                response.feed(bytes(self._scratch[:nbytes]))
        except MalformedResponseError as error:
            self.abort(error)
        if response.buffered >= READ_AHEAD_BYTES and not response.complete and self.is_open:
            self._reading = False
            self._transport.pause_reading()
        # Only in these cases can TLS be holding bytes back, so a short answer needs no guard.
        if self._tls and (self._into_room or not self._reading or nbytes == len(self._scratch)):
            self._guard_the_end()
        self._wake()

    def connection_lost(self, exc: Exception | None) -> None:
        response = self._response
        # An origin that refuses an upload without reading it can close only with a reset.
        if response and self.is_open and (exc is None or response.status >= 400):
            response.feed_end()
        self._failure = self._failure or ConnectionResetError()
        if self._timer:
            self._timer.cancel()
        self._on_lost(self)
        self._wake()

    def pause_writing(self) -> None:
        self._can_write = False

    def resume_writing(self) -> None:
        self._can_write = True
        self._wake()

    def _guard_the_end(self) -> None:
        if self._salvage is None and not self._tcp.is_closing():
            self._salvage = Salvage(self._tcp, self._drain_tls)

    def _drain_tls(self) -> None:
        """Take what TLS has received and not handed on, which is half a megabyte at most."""
        with contextlib.suppress(ssl.SSLError):  # which is how it says that there is no more
            while self._tls and self._response and self.is_open:
                room = self.get_buffer(-1)
                # Given a buffer it returns a count, which its type stub does not know.
                if not (count := cast(int, self._tls.read(len(room), cast(bytearray, room)))):
                    return
                self.buffer_updated(count)

    async def _upload(self, body: bytes | AsyncIterable[bytes], response: Response) -> None:
        """Stops early if the origin answers first, which it does to refuse."""
        pieces = aiter(_slices(body) if isinstance(body, bytes) else body)
        while not response.status:
            try:
                piece = await anext(pieces)
            except StopAsyncIteration:
                self._sent_all = True
                return
            except Exception as error:
                raise BodyError from error
            if not response.status:
                self._write(piece)
            # The timeout counts waiting for the origin, and not waiting for the client.
            while not response.status and (self._is_closing or not self._can_write):
                await self._wait()

    @property
    def _is_closing(self) -> bool:
        return self._tcp.is_closing() or self._transport.is_closing()

    def _write(self, data: bytes) -> None:
        if self._failure:
            raise self._failure
        # Otherwise `connection_lost` is on its way, and an answer may yet come with it.
        if not self._is_closing:
            self._transport.write(data)

    def _wait(self) -> Awaitable[None]:
        if self._failure:
            raise self._failure
        self._expire_in(self._timeout)
        self._waiter = self._loop.create_future()
        return self._waiter

    def _wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)

    def _expire_in(self, seconds: float) -> None:
        self._deadline = self._loop.time() + seconds
        if self._timer is None or self._deadline < self._timer_due:
            self._set_timer()

    def _set_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer_due = self._deadline
        self._timer = self._loop.call_at(self._deadline, self._on_timer)

    def _on_timer(self) -> None:
        self._timer = None
        if self._timer_due < self._deadline:
            self._set_timer()
        elif self._response is None or (self._waiter and not self._waiter.done()):
            self.abort(TimeoutError())


async def _slices(body: bytes) -> AsyncIterable[bytes]:
    for start in range(0, len(body), _WRITE_BYTES):
        yield body[start : start + _WRITE_BYTES]
