"""Requests over a pool of connections, with TLS and time-outs."""

import asyncio
import socket
import ssl
import time
from collections import defaultdict
from collections.abc import AsyncIterable, AsyncIterator
from functools import cached_property, partial
from typing import NamedTuple
from urllib.parse import urlsplit

from proxy.config.settings import OriginSettings
from proxy.errors import BrokenBodyError, OriginError, StartError
from proxy.origin.http.addresses import Addresses
from proxy.origin.http.connection import BodyError, Connection, NotContinuedError
from proxy.origin.http.forward_proxy import ForwardProxy, ProxyRefusalError
from proxy.origin.http.response import MalformedResponseError, Response
from proxy.origin.protocol import Chunk, Headers

_FAILURES = (OSError, MalformedResponseError)
# A shorter body that cannot be sent twice is rare, and simply gets a new connection.
_LONG_BODY_BYTES = 2**16
# How long uploads get new connections after the origin has ignored `Expect: 100-continue`.
_EXPECT_PAUSE = 600.0


class Peer(NamedTuple):
    scheme: str
    host: str  # as in the Host header


class ExchangeError(OriginError):
    """No answer came. The message leaves out the origin's address, which is not for clients."""

    def __init__(self, cause: Exception, *, connected: bool) -> None:
        if isinstance(cause, TimeoutError):
            super().__init__(504, "GatewayTimeout", "The origin did not answer in time.")
        else:
            super().__init__(502, "BadGateway", f"The origin {_what_happened(cause, connected)}.")
        self.lasting = isinstance(cause, ssl.SSLCertVerificationError) or (
            isinstance(cause, ProxyRefusalError) and cause.status < 500
        )
        # How it looks when the origin had closed a pooled connection without our noticing.
        self.hung_up = connected and isinstance(cause, ConnectionError)


class Exchange:
    """A response whose head has come. Whoever holds it must close it."""

    __slots__ = ("_connection", "response")

    def __init__(self, connection: Connection, response: Response) -> None:
        self._connection: Connection | None = connection
        self.response = response

    async def read(self) -> Chunk:
        """The next bytes of the body, or none at its end."""
        try:
            if self._connection is None:
                raise ConnectionAbortedError
            return await self._connection.read(self.response)
        except TimeoutError as error:
            raise BrokenBodyError("The origin stalled in the middle of its answer.") from error
        except _FAILURES as error:
            raise BrokenBodyError("The origin's answer was cut off.") from error

    def close(self) -> None:
        """The connection is used again only if the whole answer has come."""
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.release()


class Pool:
    def __init__(self, settings: OriginSettings) -> None:
        self._settings = settings
        self._idle: defaultdict[Peer, dict[Connection, None]] = defaultdict(dict)
        self._open: set[Connection] = set()
        self._scratch = memoryview(bytearray(2**18))
        self._addresses = Addresses()
        self._proxy = ForwardProxy(settings.proxy) if settings.proxy else None
        self._no_expect_until = 0.0
        if settings.ca_file:
            try:
                self._tls = ssl.create_default_context(cafile=settings.ca_file)
            except OSError as error:
                message = f"The origin's CA file {settings.ca_file} cannot be used: {error}"
                raise StartError(message) from error

    async def send(
        self,
        method: str,
        peer: Peer,
        target: str,
        headers: Headers,
        body: bytes | AsyncIterable[bytes] = b"",
        *,
        pooled: bool = True,
    ) -> Exchange:
        """Without `pooled`, a connection that has gone stale cannot fail the request.

        It gets a new one, or one on which the origin has just asked for the body.
        """
        if self._proxy and peer.scheme == "http":
            target, headers = f"http://{peer.host}{target}", [*headers, *self._proxy.headers]
        head, framed = _frame(method, target, headers, body)
        connection = self._take_idle(peer)
        try:
            if connection and not pooled:
                if self._may_expect(headers, body):
                    try:
                        response = await connection.exchange_if_alive(method, head, framed)
                        return Exchange(connection, response)
                    except NotContinuedError as error:
                        if not error.hung_up:
                            self._no_expect_until = time.monotonic() + _EXPECT_PAUSE
                # The new one takes its place, or each upload would leave one more.
                connection.abort()
                connection = None
            connection = connection or await self._connect(peer)
            response = await connection.exchange(method, head, framed)
            if self._proxy and response.status == 407:
                raise ProxyRefusalError(response.status)
            return Exchange(connection, response)
        except BaseException as error:
            if connection:
                connection.abort()
            if isinstance(error, BodyError) and error.__cause__:
                raise error.__cause__ from None
            if isinstance(error, _FAILURES):
                raise ExchangeError(error, connected=True) from error
            raise

    async def close(self) -> None:
        self._addresses.close()
        for connection in list(self._open):
            connection.abort()
        await asyncio.sleep(0)  # transports close in the loop's next turn

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        return ssl.create_default_context()

    def _take_idle(self, peer: Peer) -> Connection | None:
        idle = self._idle.get(peer)
        while idle:
            connection, _ = idle.popitem()  # the latest, so that the others can expire
            if connection.is_open:
                return connection
        return None

    def _may_expect(self, headers: Headers, body: bytes | AsyncIterable[bytes]) -> bool:
        given = {name.lower(): value for name, value in headers}
        length = len(body) if isinstance(body, bytes) else int(given.get("content-length", 0))
        is_paused = time.monotonic() < self._no_expect_until
        return length >= _LONG_BODY_BYTES and "expect" not in given and not is_paused

    async def _connect(self, peer: Peer) -> Connection:
        address = urlsplit(f"//{peer.host}")
        tls = self._tls if peer.scheme == "https" else None
        host, port = address.hostname or "", address.port or (443 if tls else 80)
        callbacks = partial(self._keep, peer), partial(self._forget, peer)
        connection = None
        try:
            async with asyncio.timeout(self._settings.connect_timeout):
                first_hop = self._proxy.address if self._proxy else (host, port)
                _, connection = await asyncio.get_running_loop().create_connection(
                    partial(Connection, self._settings.read_timeout, self._scratch, *callbacks),
                    sock=await self._addresses.connect(*first_hop),
                )
                if tls and self._proxy:
                    await self._proxy.open_tunnel(connection, host, port)
                if tls:
                    await connection.start_tls(tls, host)
        except BaseException as error:
            if connection:
                connection.abort()
            if isinstance(error, _FAILURES):
                raise ExchangeError(error, connected=False) from error
            raise
        self._open.add(connection)
        return connection

    def _keep(self, peer: Peer, connection: Connection) -> None:
        self._idle[peer][connection] = None

    def _forget(self, peer: Peer, connection: Connection) -> None:
        self._open.discard(connection)
        self._idle[peer].pop(connection, None)
        if not self._idle[peer]:
            del self._idle[peer]


def _frame(
    method: str, target: str, headers: Headers, body: bytes | AsyncIterable[bytes]
) -> tuple[bytes, bytes | AsyncIterable[bytes]]:
    """The request's head, and its body as it goes on the wire."""
    lines = [f"{method} {target} HTTP/1.1", *map(": ".join, headers)]
    has_body = body or method in ("PUT", "POST")
    if has_body and not any(name.lower() == "content-length" for name, _ in headers):
        if isinstance(body, bytes):
            lines.append(f"Content-Length: {len(body)}")
        else:
            lines.append("Transfer-Encoding: chunked")
            body = _chunked(body)
    head = "\r\n".join([*lines, "", ""]).encode(errors="surrogateescape")
    if not head.count(b"\n") == head.count(b"\r") == len(lines) + 1:
        raise ValueError("a header holds a line break")
    return head, body


async def _chunked(body: AsyncIterable[bytes]) -> AsyncIterator[bytes]:
    async for piece in body:
        if piece:
            yield b"%x\r\n%b\r\n" % (len(piece), piece)
    yield b"0\r\n\r\n"


def _what_happened(error: Exception, connected: bool) -> str:
    match error:
        case ssl.SSLCertVerificationError():
            return f"has a certificate that is not trusted ({error.verify_message})"
        case ProxyRefusalError():
            return f"could not be reached: the forward proxy answered {error.status}"
        case ssl.SSLError():
            return "could not be reached: the TLS handshake failed"
        case socket.gaierror():
            return "could not be reached: its name does not resolve"
        case MalformedResponseError():
            return "sent an answer that is not valid HTTP"
        case _ if connected:
            return "closed the connection without answering"
        case _:
            return f"could not be reached ({type(error).__name__})"
