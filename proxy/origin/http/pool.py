"""Requests over a pool of connections, with TLS and time-outs."""

import asyncio
import socket
import ssl
from collections import defaultdict
from collections.abc import AsyncIterable, AsyncIterator
from functools import cached_property, partial
from typing import NamedTuple
from urllib.parse import urlsplit

from proxy.config.settings import OriginSettings
from proxy.errors import BrokenBodyError, OriginError, StartError
from proxy.origin.http.connection import BodyError, Connection
from proxy.origin.http.response import MalformedResponseError, Response
from proxy.origin.protocol import Chunk, Headers

_FAILURES = (OSError, MalformedResponseError)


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
        self.lasting = isinstance(cause, ssl.SSLCertVerificationError)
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
        """Without `pooled` the connection is a new one, and so cannot be stale."""
        head, body = _frame(method, target, headers, body)
        connection = self._take_idle(peer)
        if connection and not pooled:
            connection.abort()  # the new one takes its place, or each upload would leave one more
        if not (connection and pooled):
            connection = await self._connect(peer)
        try:
            return Exchange(connection, await connection.exchange(method, head, body))
        except BaseException as error:
            connection.abort()
            if isinstance(error, BodyError) and error.__cause__:
                raise error.__cause__ from None
            if isinstance(error, _FAILURES):
                raise ExchangeError(error, connected=True) from error
            raise

    async def close(self) -> None:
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

    async def _connect(self, peer: Peer) -> Connection:
        address = urlsplit(f"//{peer.host}")
        tls = self._tls if peer.scheme == "https" else None
        callbacks = partial(self._keep, peer), partial(self._forget, peer)
        try:
            async with asyncio.timeout(self._settings.connect_timeout):
                _, connection = await asyncio.get_running_loop().create_connection(
                    partial(Connection, self._settings.read_timeout, self._scratch, *callbacks),
                    address.hostname or "",
                    address.port or (443 if tls else 80),
                )
                if tls:
                    await connection.start_tls(tls, address.hostname or "")
        except OSError as error:
            raise ExchangeError(error, connected=False) from error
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
    lines = [f"{method} {target} HTTP/1.1", *[f"{name}: {value}" for name, value in headers]]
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
