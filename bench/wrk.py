"""Load from wrk, for rates that a Python client cannot reach."""

import json
import random
import signal
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import NamedTemporaryFile

from bench import boto_requests
from bench.checks import BenchError, find_tool
from bench.objects import KIB, Object, Part, Readable
from bench.processes import Server
from bench.rounds import Turn, measuring

_MOST_HEADER_BYTES = KIB


@dataclass(frozen=True)
class Load:
    """Random GETs over objects of one size."""

    server: Server
    size: int
    connections: int
    requests: Path
    pause_milliseconds: int  # on each connection, between an answer and the next request
    numbering: Sequence[int] = ()  # see wrk.lua

    def run(self, seconds: float) -> Turn:
        command = [find_tool("wrk", "the Debian package wrk"), "--threads=1", "--timeout=10s"]
        command += [f"--connections={self.connections}", f"--duration={int(seconds) + 1}s"]
        command += [f"--script={Path(__file__).with_name('wrk.lua')}"]
        command += [self.server.url, "--", str(self.requests), str(self.pause_milliseconds)]
        command += map(str, (random.getrandbits(30), *self.numbering))
        with (
            measuring(self.server) as turn,
            subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process,
        ):
            # wrk's own duration is in whole seconds, but it also reports when interrupted.
            time.sleep(seconds)
            process.send_signal(signal.SIGINT)
            output = process.communicate()[0]
        if process.returncode:
            raise BenchError(f"wrk ended with status {process.returncode}: {output}")
        summary = json.loads(output.splitlines()[-1])
        if summary["errors"] or not self._plausible(summary["requests"], summary["bytes"]):
            raise BenchError(f"{self.server.name} gave wrk errors or wrong sizes:\n{output}")
        turn.requests, turn.seconds = summary["requests"], summary["microseconds"] / 1e6
        turn.p99 = summary["p99"] / 1e6
        return turn

    def _plausible(self, requests: int, received: int) -> bool:
        """wrk's byte count includes headers, and answers still under way when it stopped."""
        most = (requests + self.connections) * (self.size + _MOST_HEADER_BYTES)
        return 0 < requests * self.size < received <= most


@contextmanager
def load(
    server: Server, objects: Sequence[Readable], connections: int, pause_milliseconds: int = 0
) -> Iterator[Load]:
    with NamedTemporaryFile() as file:
        for item in objects:
            file.write(boto_requests.build("GET", server.port, item.path, item.range) + b"\0")
        file.flush()
        yield Load(server, objects[0].size, connections, Path(file.name), pause_milliseconds)


@contextmanager
def numbered(
    server: Server, objects: Sequence[Object], connections: int, in_order_from: int | None = None
) -> Iterator[Load]:
    """For a whole `dataset` too large to sign each request for. The signatures are not true."""
    numbering = [len(objects)] if in_order_from is None else [len(objects), in_order_from]
    with load(server, objects[:1], connections) as first_only:
        yield replace(first_only, numbering=numbering)


@contextmanager
def wandering(server: Server, parts: Sequence[Part], connections: int) -> Iterator[Load]:
    """Ranges as long as these, each at a new offset in their objects. Signatures are not true."""
    with load(server, parts[:64], connections) as fixed:
        yield replace(fixed, numbering=[-parts[0].whole.size])
