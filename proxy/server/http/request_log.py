"""Each request's id, the count of those that fail, and the access log."""

import itertools
import logging
import secrets
import string
import time
from contextvars import ContextVar
from urllib.parse import quote

from proxy.counters import Tally
from proxy.logs import ACCESS_LOGGER, request_id
from proxy.server.http.wire import Wire

log = logging.getLogger(ACCESS_LOGGER)

ERRORS = "errors"  # by class
CUT_OFF = "cut_off"
ID_HEADER = "x-amz-request-id"
ID_LINE = ID_HEADER.encode() + b": %d\r\n"  # of a request's number
# Sixteen digits look like S3's ids, and are formatted far faster than padded hexadecimal.
_FIRST_NUMBERS = range(10**15, 9 * 10**15)

# Any other parameter may be a signature or a token.
_SHOWN_PARAMETERS = frozenset(
    {"latest", "versionId", "partNumber", "uploads", "delete", "list-type", "prefix", "delimiter"}
)


class RequestLog:
    def __init__(self, tally: Tally, *, logs_access: bool) -> None:
        self.tally = tally
        self.logs_access = logs_access
        # From a random start, so that workers and servers do not repeat each other.
        self.numbers = itertools.count(secrets.choice(_FIRST_NUMBERS))


class LoggedRequest:
    """One request. Within `with`, it is the `current_request` and its id is in every log line."""

    def __init__(
        self,
        request_log: RequestLog,
        wire: Wire,
        method: str,
        target: str,
        number: int | None = None,
    ) -> None:
        """`number` is for a request whose response has already told its id."""
        self.number = number or next(request_log.numbers)
        self.id = str(self.number)
        self._request_log = request_log
        self._method = method
        self._target = target
        self._peer = wire.transport.get_extra_info("peername") if request_log.logs_access else None
        self._began_at = time.perf_counter()
        self._status = 0
        self._length: int | None = None
        self._outcome: str | None = None
        self._origin_id: str | None = None
        self._is_cut_off = False

    def __enter__(self) -> None:
        self._tokens = request_id.set(self.id), current_request.set(self)

    def __exit__(self, *_: object) -> None:
        if self._request_log.logs_access:
            self._log()
        request_id.reset(self._tokens[0])
        current_request.reset(self._tokens[1])

    def answer(
        self, status: int, length: int | None, outcome: str | None, origin_id: str | None = None
    ) -> None:
        """Call it as the response's head goes out."""
        self._status, self._length, self._outcome = status, length, outcome
        self._origin_id = origin_id
        if status >= 400:
            self._request_log.tally.add((ERRORS, "4xx" if status < 500 else "5xx"))

    def cut_off(self) -> None:
        """The body cannot be finished, through no fault of the client's."""
        self._is_cut_off = True
        self._request_log.tally.add((ERRORS, CUT_OFF))

    def _log(self) -> None:
        fields = {
            "client": self._peer[0] if self._peer else None,
            "method": self._method,
            "target": _shown(self._target),
            "status": self._status or None,
            "bytes": self._length,
            "cache": self._outcome,
            "ms": round((time.perf_counter() - self._began_at) * 1000, 2),
        }
        text = " ".join("-" if value is None else str(value) for value in fields.values()) + "ms"
        for name, value in (("origin_request_id", self._origin_id), (CUT_OFF, self._is_cut_off)):
            if value:
                fields[name] = value
                text += f" {name}={value}"
        log.info("%s", text, extra={"fields": fields})


current_request: ContextVar[LoggedRequest] = ContextVar("current_request")


def _shown(target: str) -> str:
    if not target.startswith("/"):
        return "-"  # a whole URL may hold a password
    path, _, query = target.partition("?")
    kept = [part for part in query.split("&") if part.partition("=")[0] in _SHOWN_PARAMETERS]
    shown = f"{path}?{'&'.join(kept)}" if kept else path
    return quote(shown, safe=string.punctuation, errors="surrogateescape")
