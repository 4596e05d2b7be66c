"""What a test can make the scripted origin do to a call: fail it, or hold it up."""

import contextlib
import select
import threading
from dataclasses import dataclass, field

from tests.support.waiting import PATIENCE


@dataclass(frozen=True)
class Status:
    """Answer with this S3 error."""

    status: int
    code: str = "InternalError"
    headers: dict = field(default_factory=dict)


@dataclass(frozen=True)
class Says:
    """Answer with exactly this, whatever the call did."""

    body: bytes
    status: int = 200
    headers: dict = field(default_factory=dict)


@dataclass(frozen=True)
class Chunked:
    """Send the body in chunks, with no Content-Length."""


@dataclass(frozen=True)
class Reset:
    """Reset the connection: before any answer, or after this many bytes of the body."""

    after: int | None = None


@dataclass(frozen=True)
class ShortBody:
    """Promise the whole body, and close the connection cleanly after this many bytes."""

    after: int


@dataclass(frozen=True)
class Stall:
    """Fall silent for good: before any answer, or after this many bytes of the body."""

    after: int | None = None


@dataclass(frozen=True)
class IgnoreRange:
    """Answer 200 with the whole object, whatever range was asked for."""


@dataclass(frozen=True)
class WrongChecksum:
    """Damage the body's first byte, so that it fails whichever checksums the object has."""


class Gate:
    """A point at which one call waits until the test lets it go on."""

    def __init__(self, point):
        self.point = point  # "request", "answer", or an offset into the body that is being sent
        self._connection = self._caller = None
        self._reached = threading.Event()
        self._released = threading.Event()

    def is_reached(self):
        return self._reached.is_set()

    def wait_until_reached(self):
        assert self._reached.wait(PATIENCE), f"no call came to the gate at {self.point}"

    def release(self):
        self._released.set()

    def holds(self, address):
        """Whether the caller with this address waits here."""
        return self._caller == address and not self._released.is_set()

    def caller_has_left(self):
        # A caller that waits for an answer sends nothing, so anything to read is its hanging up.
        return bool(self._connection and select.select([self._connection], [], [], 0)[0])

    def pass_through(self, connection):
        self._connection = connection
        with contextlib.suppress(OSError):  # it has left already
            self._caller = connection.getpeername()
        self._reached.set()
        self._released.wait()


@dataclass
class Rule:
    """Applies `effect` to `times` matching calls, starting with the `nth` from now."""

    effect: object
    method: str | None = None
    key: str | None = None
    nth: int = 1
    times: float = 1
    seen: int = 0

    def claims(self, call):
        if self.method not in (None, call.method) or self.key not in (None, call.key):
            return False
        self.seen += 1
        return self.nth <= self.seen < self.nth + self.times
