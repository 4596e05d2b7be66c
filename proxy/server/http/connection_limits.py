"""All of a worker's connections: how many there may be, how long each may wait, and their end.

A request sets no timer. A sweep notes since when each connection has been the same.
"""

import asyncio
import contextlib
import enum
import logging
import time
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Protocol

from proxy.cache.range_budget import slow_down
from proxy.cache.tasks import Tasks
from proxy.config.settings import LimitSettings
from proxy.errors import RequestError, S3Error
from proxy.server.http.wire import Wire
from proxy.server.tuning import give_memory_back

log = logging.getLogger(__name__)

_SWEEP_SECONDS = 2.0
# Looking at this many connections holds up the loop for well under a millisecond.
_SWEEP_STEP = 128
# How many refused clients may finish sending. Closing on them sooner would cause a reset.
_MAX_LINGERING = 64
_WARNING_SECONDS = 60.0
# Once this many connections have fallen to a tenth, their memory is worth a pause to give back.
_MANY_CONNECTIONS = 200


class Wait(enum.Enum):
    """What a connection is waiting for."""

    REQUEST = enum.auto()
    HEAD = enum.auto()  # the rest of a request's head
    CLIENT = enum.auto()  # to take more of a response, or to send more of a body
    SERVER = enum.auto()  # which has time-outs of its own


class Tracked(Protocol):
    wire: Wire

    def state(self) -> tuple[Wait, Hashable]:
        """What it waits for, and a value that changes whenever it makes progress."""

    def refuse(self, error: S3Error) -> None: ...

    def close_when_idle(self) -> None: ...


@dataclass(slots=True)
class _Seen:
    state: tuple[Wait, Hashable] | None = None
    since: float = 0.0


class ConnectionLimits:
    def __init__(self, limits: LimitSettings) -> None:
        self.tasks = Tasks()  # the watch, and requests that the lane has taken
        self._limits = limits
        self._timeout = {
            Wait.REQUEST: limits.idle_timeout,
            Wait.HEAD: limits.head_timeout,
            Wait.CLIENT: limits.stall_timeout,
        }
        self._connections: dict[Tracked, _Seen] = {}
        self._refused: set[Tracked] = set()
        self._is_closing = False
        self._next_warning = 0.0
        self._peak = 0

    def join(self, connection: Tracked) -> None:
        if len(self._connections) < self._limits.connections and not self._is_closing:
            self._connections[connection] = _Seen()
            self._peak = max(self._peak, len(self._connections))
            return
        self._refused.add(connection)
        connection.refuse(slow_down("connections"))
        if len(self._refused) > _MAX_LINGERING:
            connection.wire.close()
        if not self._is_closing and time.monotonic() >= self._next_warning:
            self._next_warning = time.monotonic() + _WARNING_SECONDS
            log.warning("refusing connections beyond %d", self._limits.connections)

    def leave(self, connection: Tracked) -> None:
        self._connections.pop(connection, None)
        self._refused.discard(connection)

    async def watch(self) -> None:
        """Until cancelled."""
        while True:
            before = len(self._connections)
            await asyncio.sleep(min(_SWEEP_SECONDS, min(self._timeout.values()) / 4))
            count = len(self._connections)
            if count >= before and self._peak >= max(
                _MANY_CONNECTIONS, 10 * count
            ):  # it has settled
                self._peak = count
                give_memory_back()
            await self._sweep()

    async def close_all(self) -> None:
        """Let the responses in flight finish, within the grace period."""
        self._is_closing = True
        for connection in list(self._connections):
            connection.close_when_idle()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self._limits.grace_period):
                while self._connections:  # noqa: ASYNC110 (a stop is in no hurry)
                    await asyncio.sleep(0.005)
        if self._connections:
            log.warning(
                "the grace period is over: cutting off %d responses", len(self._connections)
            )
        for connection in [*self._connections, *self._refused]:
            connection.wire.abort()

    async def _sweep(self) -> None:
        backlogs: list[tuple[float, int, Wire]] = []
        for count, (connection, seen) in enumerate(list(self._connections.items()), start=1):
            if count % _SWEEP_STEP == 0:
                await asyncio.sleep(0)
            if connection in self._connections:
                self._look_at(connection, seen)
                if backlog := connection.wire.backlog:
                    backlogs.append((seen.since, backlog, connection.wire))
        self._shed(backlogs)

    def _look_at(self, connection: Tracked, seen: _Seen) -> None:
        wait, _ = state = connection.state()
        if state != seen.state:
            seen.state, seen.since = state, time.monotonic()
        elif wait is not Wait.SERVER and time.monotonic() - seen.since >= self._timeout[wait]:
            if wait is Wait.REQUEST:
                connection.wire.close()
            elif wait is Wait.HEAD:
                connection.refuse(
                    RequestError(400, "RequestTimeout", "The headers came too slowly.")
                )
            else:
                log.info("cut off a client that has been still for limits.stall_timeout")
                connection.wire.abort()

    def _shed(self, backlogs: list[tuple[float, int, Wire]]) -> None:
        """Cut off slow clients that hold too much memory, the longest stalled first."""
        excess = sum(backlog for _, backlog, _ in backlogs) - self._limits.client_memory
        if excess > 0:
            log.warning("slow clients hold more than limits.client_memory: cutting some off")
            for _, backlog, wire in sorted(backlogs, key=lambda each: each[0]):
                wire.abort()
                if (excess := excess - backlog) <= 0:
                    break
