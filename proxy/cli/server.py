"""Requests to a running server, for its control API and its S3 routes alike."""

import http.client
import json
import os
import socket
import ssl
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from urllib.parse import quote, urlencode, urlsplit
from xml.etree import ElementTree

from proxy.cli.errors import CommandError, RefusedError, UnreachableError
from proxy.config.environment import ACCESS_KEY_VARIABLE, key_in
from proxy.config.settings import KeySettings

_CONNECT_SECONDS = 10
_SILENCE_SECONDS = 600  # the server gives up on a slow origin first, and says why
_REGION = "us-east-1"  # the server takes any
_CHUNK_BYTES = 2**20
_EXCHANGE_ERRORS = (OSError, UnicodeError, http.client.HTTPException)


@dataclass(frozen=True)
class Request:
    method: str
    path: str  # not yet escaped
    query: Mapping[str, str] = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict)
    body: bytes | Iterable[bytes] = b""


@dataclass(frozen=True)
class Server:
    endpoint: str
    key: KeySettings | None = None
    ca_file: Path | None = None


def server_at(endpoint: str, ca_file: Path | None) -> Server:
    """A command's server, to which it signs with the key in the environment if there is one."""
    return Server(endpoint, key_in(os.environ), ca_file)


class Connection:
    """Built on `http.client`, which loads fast, heeds no proxy variable and follows no redirect."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._url = urlsplit(server.endpoint)
        self._http = self._make_http()
        self._interrupted = False

    def close(self) -> None:
        self._http.close()

    def interrupt(self) -> None:
        """From another thread: fail the exchange that is under way, and any later one."""
        self._interrupted = True
        if sock := self._http.sock:
            with suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)

    @contextmanager
    def exchange(self, request: Request) -> Iterator[http.client.HTTPResponse]:
        """A successful answer. If it is read to its end, the connection can be used again."""
        try:
            with self._send(request) as response:
                if response.status >= 300:
                    raise self._refusal(response, request)
                yield response
        except BaseException:
            self.close()
            raise

    def stranger(self, status: int) -> CommandError:
        endpoint = self._server.endpoint
        return CommandError(f"{endpoint} does not answer as warmget does (HTTP {status})")

    def _make_http(self) -> http.client.HTTPConnection:
        if self._url.scheme != "https":
            return http.client.HTTPConnection(self._url.netloc, timeout=_CONNECT_SECONDS)
        try:
            trust = ssl.create_default_context(cafile=self._server.ca_file)
        except OSError as error:
            raise CommandError(f"cannot read {self._server.ca_file}: {error.strerror}") from None
        return http.client.HTTPSConnection(
            self._url.netloc, timeout=_CONNECT_SECONDS, context=trust
        )

    def _send(self, request: Request) -> http.client.HTTPResponse:
        endpoint = self._server.endpoint
        try:
            if self._http.sock and request.method == "GET":
                with suppress(ConnectionError):  # the server closes a connection that lies idle
                    return self._ask(request)
            self._http.close()
            self._http.connect()
            self._http.sock.settimeout(_SILENCE_SECONDS)
            return self._ask(request)
        except ssl.SSLCertVerificationError as error:
            raise UnreachableError(
                f"cannot trust {endpoint} ({error.verify_message}); give --ca-file"
            ) from None
        except _EXCHANGE_ERRORS as error:
            raise UnreachableError(
                f"cannot reach a server at {endpoint} ({_cause(error)}); "
                "start `warmget serve`, or give --endpoint"
            ) from None

    def _ask(self, request: Request) -> http.client.HTTPResponse:
        """Every request leaves here, with its final path, headers and body."""
        if self._interrupted:
            raise ConnectionAbortedError
        path = self._url.path + quote(request.path)
        query = urlencode(sorted(request.query.items()), quote_via=quote)
        headers = {"Host": self._url.netloc, **request.headers}
        if self._server.key:
            headers.update(_signature(self._server.key, request, path, query, headers))
        target = f"{path}?{query}" if query else path
        self._http.request(request.method, target, request.body or None, headers)
        return self._http.getresponse()

    def _refusal(self, response: http.client.HTTPResponse, request: Request) -> CommandError:
        if request.method == "HEAD":  # its answer has no body
            return RefusedError(f"the server answered {response.status}", "")
        content_type = response.msg.get_content_type()
        is_own_route = request.path.startswith("/_/")
        code, message = _error_in(b"".join(read_chunks(response)), content_type)
        if not message or (is_own_route and content_type != "application/json"):
            return self.stranger(response.status)
        if response.status == 403 and not self._server.key:
            message += f" ({ACCESS_KEY_VARIABLE} is not set.)"
        return RefusedError(message, code)


def read_chunks(response: http.client.HTTPResponse) -> Iterator[bytes]:
    """A body as it arrives. One that stops short raises."""
    try:
        while chunk := response.read1(_CHUNK_BYTES):
            yield chunk
        if response.length:
            raise http.client.IncompleteRead(b"")
    except _EXCHANGE_ERRORS as error:
        raise CommandError(f"the server broke off its answer ({_cause(error)})") from None


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or type(error).__name__


def _error_in(content: bytes, content_type: str) -> tuple[str, str]:
    """The code and the message: JSON from the control API, and XML from the S3 routes."""
    try:
        if content_type == "application/json":
            document = json.loads(content)
            return document["code"], " ".join(str(document["message"]).split())
        error = ElementTree.fromstring(content)
    except (ValueError, LookupError, TypeError, ElementTree.ParseError):
        return "", ""
    code = error.findtext("Code", "")
    return code, error.findtext("Message") or code


def _signature(
    key: KeySettings, request: Request, path: str, query: str, headers: Mapping[str, str]
) -> list[tuple[str, str]]:
    from proxy.origin import sigv4

    body = request.body
    return sigv4.sign(
        request.method,
        path,
        query,
        headers.items(),
        sha256(body).hexdigest() if isinstance(body, bytes) else sigv4.UNSIGNED_PAYLOAD,
        credentials=sigv4.Credentials(key.access_key, key.secret_key),
        region=_REGION,
        timestamp=sigv4.format_timestamp(int(time.time())),
    )
