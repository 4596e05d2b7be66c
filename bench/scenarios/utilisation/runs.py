"""Runs of one contender at chosen rates, and the search for the highest rate that it holds."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

import psutil

from bench.checks import BenchError
from bench.machine import LOAD_CORE, SERVER_CORE
from bench.objects import KIB
from bench.processes import Server, environment
from bench.rounds import Plan
from bench.scenarios.utilisation.contenders import Contender

SAMPLE, BATCH, WORKERS = 112 * KIB, 32, 4
GOAL = 90
EPOCH_SECONDS, QUICK_EPOCH_SECONDS = 6, 2
_PROBES = 2
# The search ends once a rate that holds and one that does not are this close.
_RESOLUTION = 1.15


@dataclass(frozen=True)
class Run:
    loader: str
    url: str
    samples: int
    rate: int
    epochs: int
    most_seconds: float | None  # after which an epoch is broken off


@dataclass(frozen=True)
class Epoch:
    """Times are in seconds. `total` begins with the arrival of the first batch."""

    compute: float
    total: float
    first_wait: float

    @property
    def utilisation(self) -> float:
        return 100 * self.compute / self.total

    @property
    def with_first_batch(self) -> float:
        return 100 * self.compute / (self.total + self.first_wait)


Train = Callable[[Run], list[Epoch]]


@contextmanager
def trainer() -> Iterator[Train]:
    """One process does all runs, since it takes seconds to import PyTorch."""
    if not all(map(importlib.util.find_spec, ("torch", "s3torchconnector"))):
        raise BenchError("this needs PyTorch and s3torchconnector: pip install -e '.[libraries]'")
    command = [sys.executable, "-m", "bench.scenarios.utilisation.train"]
    command += [str(SERVER_CORE), str(LOAD_CORE)]
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
            env=environment(),
            cwd=Path(__file__).parents[3],
        ) as process,
    ):

        def train(run: Run) -> list[Epoch]:
            assert process.stdin and process.stdout
            print(json.dumps(asdict(run)), file=process.stdin, flush=True)
            if not (line := process.stdout.readline()):
                log.seek(0)
                raise BenchError(f"the DataLoader failed in {run}:\n{log.read()[-3000:]}")
            return [Epoch(**each) for each in json.loads(line)]

        try:
            yield train
        finally:
            process.terminate()


@dataclass(eq=False)
class Trials:
    contender: Contender
    origin: Server
    plan: Plan
    train: Train
    worst: dict[int, float] = field(default_factory=dict)  # utilisation, by rate

    @property
    def name(self) -> str:
        return ", ".join(filter(None, (self.contender.name, self.contender.reads_by)))

    @property
    def _seconds(self) -> int:
        return QUICK_EPOCH_SECONDS if self.plan.quick else EPOCH_SECONDS

    def run(self, rate: int, count: int, most_seconds: float | None = None) -> list[Epoch]:
        samples = BATCH * max(round(rate * self._seconds / BATCH), WORKERS)
        with self.contender.start(self.origin, self.plan, samples * SAMPLE // 2) as server:
            _unbind(server)
            _unbind(self.origin)
            run = Run(self.contender.loader, server.url, samples, rate, count, most_seconds)
            epochs = self.train(run)
        self.worst[rate] = min(epoch.utilisation for epoch in epochs)
        return epochs

    def probe(self, rate: int) -> list[Epoch]:
        """The first epoch alone, which has no hits, and only for as long as it could succeed."""
        return self.run(rate, 1, self._seconds * 100 / GOAL)

    def highest_rate(self) -> int:
        """The highest that was seen to hold, or 0."""
        for _ in range(1 if self.plan.quick else _PROBES):
            if rate := next_rate(self.worst):
                self.probe(rate)
        if not _held(self.worst) and (rate := next_rate(self.worst)):
            self.probe(rate)
        return _held(self.worst)


def _unbind(server: Server) -> None:
    """Let it use both cores, as a server beside a training job may, and as the loader does."""
    parent = psutil.Process(server.pid)
    for process in (parent, *parent.children(recursive=True)):
        with suppress(psutil.NoSuchProcess, ProcessLookupError):
            for thread in process.threads():
                os.sched_setaffinity(thread.id, {SERVER_CORE, LOAD_CORE})


def _held(worst: dict[int, float]) -> int:
    return max((rate for rate, value in worst.items() if value >= GOAL), default=0)


def next_rate(worst: dict[int, float]) -> int | None:
    """A run that fell short shows how many samples a second came, which is near the limit."""
    held = _held(worst)
    failed = min((rate for rate in worst if rate > held), default=None)
    if failed is None:
        return 2 * held
    if failed <= held * _RESOLUTION:
        return None
    guess = min(failed * worst[failed] / 100, failed / _RESOLUTION)
    return round(guess if guess > held * _RESOLUTION**0.5 else (held * failed) ** 0.5)
