"""One HTTP exchange with the origin: pooling, TLS and time-outs."""

import asyncio
import ssl
from collections.abc import AsyncIterable, AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

import aiohttp
from yarl import URL

from proxy.config.settings import OriginSettings
from proxy.errors import OriginError, StartError
from proxy.origin.protocol import Headers
from proxy.origin.s3.reply import Reply

# aiohttp reads ahead by up to twice this for each download.
_READ_BUFFER = 512 * 1024
# Under the 20 s or so after which S3 closes an idle connection.
_IDLE_SECONDS = 15.0
# S3's 2 KB of user metadata can be several hundred headers.
_MAX_HEADERS = 1024


class ExchangeError(OriginError):
    """No answer came."""

    def __init__(self, cause: Exception) -> None:
        if isinstance(cause, TimeoutError):
            super().__init__(504, "GatewayTimeout", "The origin did not answer in time.")
        else:
            super().__init__(502, "BadGateway", f"The origin {_what_happened(cause)}.")
        self.lasting = isinstance(cause, aiohttp.ClientConnectorCertificateError)
        # How it looks when the origin had closed a pooled connection without our noticing.
        self.hung_up = isinstance(cause, aiohttp.ClientConnectionError) and not isinstance(
            cause, (TimeoutError, aiohttp.ClientConnectorError)
        )


class _BodyError(Exception):
    """Carries the error of the body being sent, so that it is not taken for the origin's."""


class Connections:
    def __init__(self, settings: OriginSettings) -> None:
        self._read_timeout = settings.read_timeout
        trust = _trust(settings.ca_file) if settings.ca_file else True
        self._pooled = _session(
            settings, aiohttp.TCPConnector(limit=0, ssl=trust, keepalive_timeout=_IDLE_SECONDS)
        )
        self._single_use = _session(
            settings, aiohttp.TCPConnector(limit=0, ssl=trust, force_close=True)
        )

    async def exchange(
        self,
        method: str,
        url: URL,
        headers: Headers,
        body: bytes | AsyncIterable[bytes],
        *,
        pooled: bool,
    ) -> Reply:
        """Without `pooled` the connection is a new one, and so cannot be stale."""
        request = (self._pooled if pooled else self._single_use).request
        try:
            if isinstance(body, bytes) and len(body) <= _READ_BUFFER:
                data = body or None
                return Reply(
                    await request(method, url, headers=headers, data=data, allow_redirects=False)
                )
            stream = _pieces(body) if isinstance(body, bytes) else body
            async with _watched(stream, self._read_timeout) as upload:
                return Reply(
                    await request(method, url, headers=headers, data=upload, allow_redirects=False)
                )
        except _BodyError as error:
            raise error.args[0] from None
        except (aiohttp.ClientError, OSError) as error:
            raise ExchangeError(error) from error

    async def close(self) -> None:
        await self._pooled.close()
        await self._single_use.close()


@asynccontextmanager
async def _watched(body: AsyncIterable[bytes], patience: float) -> AsyncIterator[object]:
    """A body on its way out. aiohttp has no time-out for writes, and disguises a body's errors."""
    failure: Exception | None = None
    answered = False

    def expire_at(when: float | None) -> None:
        if not answered and not timeout.expired():
            timeout.reschedule(when)

    async def pieces() -> AsyncIterator[bytes]:
        nonlocal failure
        try:
            async for data in body:
                # The clock runs while the origin is slow to take, not while the client is to give.
                expire_at(asyncio.get_running_loop().time() + patience)
                yield data
                expire_at(None)
        except Exception as error:
            failure = error
            raise

    try:
        async with asyncio.timeout(None) as timeout:
            yield pieces()
    except (aiohttp.ClientError, OSError) as error:
        if failure:
            raise _BodyError(failure) from error
        raise
    finally:
        answered = True


async def _pieces(body: bytes) -> AsyncIterator[bytes]:
    for start in range(0, len(body), _READ_BUFFER):
        yield body[start : start + _READ_BUFFER]


def _session(settings: OriginSettings, connector: aiohttp.TCPConnector) -> aiohttp.ClientSession:
    session = aiohttp.ClientSession(
        connector=connector,
        timeout=aiohttp.ClientTimeout(
            connect=settings.connect_timeout, sock_read=settings.read_timeout
        ),
        cookie_jar=aiohttp.DummyCookieJar(),
        skip_auto_headers=("Accept", "Content-Type", "User-Agent"),
        auto_decompress=False,
        read_bufsize=_READ_BUFFER,
        max_headers=_MAX_HEADERS,
    )
    # Left on, aiohttp repeats any PUT or DELETE whose answer was lost, a conditional one too.
    session._retry_connection = False
    return session


def _trust(ca_file: Path) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise StartError(f"The origin's CA file {ca_file} cannot be used: {error}") from error


def _what_happened(error: Exception) -> str:
    """aiohttp's own words would give clients the origin's address, or our request's headers."""
    match error:
        case aiohttp.ClientConnectorCertificateError():
            reason = getattr(error.certificate_error, "verify_message", "invalid")
            return f"has a certificate that is not trusted ({reason})"
        case aiohttp.ClientSSLError():
            return "could not be reached: the TLS handshake failed"
        case aiohttp.ClientConnectorDNSError():
            return "could not be reached: its name does not resolve"
        case aiohttp.ClientConnectorError():
            return f"could not be reached ({type(error.os_error).__name__})"
        case aiohttp.ClientResponseError():
            return "sent an answer that is not valid HTTP"
        case _:
            return "closed the connection without answering"
