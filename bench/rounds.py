"""Rounds in which the contenders take turns, and what is measured in a turn."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from bench.machine import CORES, LOAD_CORE, idle_seconds, stolen_seconds
from bench.processes import Server

T = TypeVar("T")

_MOST_STOLEN = 0.03
_ATTEMPTS = 3


@dataclass(frozen=True)
class Plan:
    quick: bool
    profile: Path | None = None

    @property
    def rounds(self) -> int:
        return 2 if self.quick else 5


@dataclass
class Turn:
    """One contender's share of a round. Times are in seconds."""

    requests: int
    seconds: float = 0
    server_cpu: float = 0
    load_core_busy: float = 0
    p99: float = 0  # from wrk, which keeps no single latencies
    latencies: list[float] = field(default_factory=list)

    @property
    def rate(self) -> float:
        return self.requests / self.seconds


@contextmanager
def measuring(server: Server, requests: int = 0) -> Iterator[Turn]:
    """Once the block ends, the turn holds its duration and what it cost on both cores."""
    turn = Turn(requests)
    cpu, idle, start = server.cpu_seconds(), idle_seconds(LOAD_CORE), time.perf_counter()
    yield turn
    turn.seconds = time.perf_counter() - start
    turn.load_core_busy = max(1 - (idle_seconds(LOAD_CORE) - idle) / turn.seconds, 0)
    turn.server_cpu = server.cpu_seconds() - cpu


def interleave(
    plan: Plan, *contenders: Callable[[], T], most_rounds: int | None = None, short: bool = False
) -> list[list[T]]:
    """Each contender's results. The order flips every round, so that drift favours no one.

    `short` turns get six times the rounds.
    """
    rounds = plan.rounds * 6 if short else plan.rounds
    results: list[list[T]] = [[] for _ in contenders]
    order = list(zip(contenders, results, strict=True))
    for _ in range(min(rounds, most_rounds or rounds)):
        for contender, own in order:
            own.append(_undisturbed(contender))
        order.reverse()
    return results


def _undisturbed(take_turn: Callable[[], T]) -> T:
    """Take a turn again if a hypervisor held back the cores, and keep the least disturbed one."""
    attempts: list[tuple[float, T]] = []
    while len(attempts) < _ATTEMPTS and all(share > _MOST_STOLEN for share, _ in attempts):
        stolen, start = stolen_seconds(), time.perf_counter()
        result = take_turn()
        share = (stolen_seconds() - stolen) / (time.perf_counter() - start) / len(CORES)
        attempts.append((share, result))
    return min(attempts, key=lambda attempt: attempt[0])[1]
