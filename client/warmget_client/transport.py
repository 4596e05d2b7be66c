"""Requests to one server: connections that threads and forks never share, and retries."""

import json
import logging
import os
import re
import select
import ssl
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection
from typing import Any, TypeVar
from urllib.parse import urlsplit

from warmget_client.errors import MissingObjectError, RefusedError, UnavailableError
from warmget_client.signing import Key

T = TypeVar("T")

log = logging.getLogger("warmget_client")

# A server that is stopping gives 503, and a balancer in front of one may give the others.
_PASSING_STATUSES = (502, 503, 504)
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0
_MOST_ERROR_BYTES = 2**16


class Transport:
    def __init__(self, url: str, key: Key | None, ca_file: str | None, timeout: float) -> None:
        self.url = url
        self._key, self._ca_file, self._timeout = key, ca_file, timeout
        self._host = urlsplit(url).netloc
        # By process id. A child leaves alone what it inherits, and needs no lock that a fork
        # could catch held: adding to a list and taking from it are atomic.
        self._idle: dict[int, list[HTTPConnection]] = {}
        weakref.finalize(self, _close_all, self._idle)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker that is spawned gets the settings, and no connections."""
        return Transport, (self.url, self._key, self._ca_file, self._timeout)

    def close(self) -> None:
        _close_all(self._idle)

    def call(self, method: str, target: str, body: bytes = b"") -> Any:
        """One signed request, whose answer is JSON."""
        with self.request(method, target, body) as response:
            return json.loads(response.read())

    @contextmanager
    def request(
        self, method: str, target: str, body: bytes = b"", *, bearer: bool = False
    ) -> Iterator[HTTPResponse]:
        """One attempt. Raises `UnavailableError` if another might succeed, also for the block."""
        headers: dict[str, bytes] = {}
        if self._key and bearer:
            headers = self._key.bearer_headers()
        elif self._key:
            headers = self._key.signed_headers(method, self._host, target, body)
        idle = self._idle.setdefault(os.getpid(), [])
        connection, is_reusable = self._take(idle), False
        try:
            connection.request(method, target, body or None, headers)
            with connection.getresponse() as response:
                if response.status >= 300:
                    raise self._error(response)
                yield response
                response.read()
                is_reusable = not response.will_close
        except ssl.SSLCertVerificationError as error:
            raise RefusedError(f"{self.url} is not trusted; give ca_file: {error}") from error
        except (OSError, HTTPException, EOFError) as error:
            raise UnavailableError(f"{self.url}: {error!r}") from error
        finally:
            if is_reusable:
                idle.append(connection)
            else:
                connection.close()

    def _take(self, idle: list[HTTPConnection]) -> HTTPConnection:
        while True:
            try:
                connection = idle.pop()
            except IndexError:
                return self._connect()
            # An idle connection has something to read only if the server has closed it.
            poller = select.poll()
            poller.register(connection.sock, select.POLLIN)
            if not poller.poll(0):
                return connection
            connection.close()

    def _connect(self) -> HTTPConnection:
        if not self.url.startswith("https:"):
            return HTTPConnection(self._host, timeout=self._timeout)
        context = ssl.create_default_context(cafile=self._ca_file)
        return HTTPSConnection(self._host, timeout=self._timeout, context=context)

    def _error(self, response: HTTPResponse) -> Exception:
        text = response.read(_MOST_ERROR_BYTES).decode(errors="replace")
        try:
            reason = json.loads(text)["message"]
        except (ValueError, KeyError, TypeError):
            found = re.search(r"<Message>(.*)</Message>", text, re.DOTALL)
            reason = found[1] if found else response.reason
        message = f"{self.url} answered {response.status}: {reason}"
        if response.status in _PASSING_STATUSES:
            return UnavailableError(message)
        return MissingObjectError(message) if response.status == 404 else RefusedError(message)


def retrying(attempt: Callable[[], T], seconds: float, progress: Callable[[], int] = int) -> T:
    """Repeat `attempt` until it has been unavailable for `seconds` with no `progress`."""
    reached, deadline, pause = None, 0.0, _FIRST_PAUSE
    while True:
        try:
            return attempt()
        except UnavailableError as error:
            if progress() != reached:
                reached, deadline, pause = progress(), time.monotonic() + seconds, _FIRST_PAUSE
            if time.monotonic() >= deadline:
                raise
            if pause == _FIRST_PAUSE:
                log.warning("Trying again for up to %g s: %s", seconds, error)
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)


def _close_all(idle: dict[int, list[HTTPConnection]]) -> None:
    """Closing a descriptor sends nothing while another process holds it, so a child may too."""
    while idle:
        for connection in idle.popitem()[1]:
            connection.close()
