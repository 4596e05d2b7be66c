"""Child processes bound to a core, and what they cost."""

import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from bench.boto_requests import CREDENTIALS, REGION
from bench.checks import BenchError, find_tool
from bench.machine import LOAD_CORE, SERVER_CORE

_TIMEOUT_SECONDS = 20


@dataclass(frozen=True)
class Server:
    """A process that listens on loopback. Its costs include those of its workers."""

    name: str
    port: int
    pid: int
    folder: Path | None = None  # of its cache
    tls: tuple[int, Path] | None = None  # a second port, for HTTPS, and its authority's file

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def cpu_seconds(self) -> float:
        times = [process.cpu_times() for process in self._family()]
        return float(sum(each.user + each.system for each in times))

    def peak_resident_bytes(self) -> int:
        """The kernel's own high-water mark, which misses no peak as sampling could."""
        statuses = [Path(f"/proc/{process.pid}/status").read_text() for process in self._family()]
        return 1024 * sum(map(int, re.findall(r"VmHWM:\s*(\d+) kB", "".join(statuses))))

    def disk_read_bytes(self) -> int:
        return int(sum(process.io_counters().read_bytes for process in self._family()))

    def _family(self) -> list[psutil.Process]:
        parent = psutil.Process(self.pid)
        return [parent, *parent.children(recursive=True)]


def unpaced_listener() -> socket.socket:
    """A socket with the congestion control that warmget sets for itself, to hand to a peer."""
    listener = socket.create_server(("127.0.0.1", 0), backlog=4096)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")
    listener.setblocking(False)
    return listener


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


@contextmanager
def running(
    command: Sequence[str],
    core: int,
    stop: signal.Signals = signal.SIGTERM,
    inherited: Sequence[int] = (),
) -> Iterator[subprocess.Popen[bytes]]:
    """Run a command until the block ends. If the block fails, the error carries its output."""
    with tempfile.NamedTemporaryFile() as log:
        process = subprocess.Popen(
            [find_tool("taskset", "the Debian package util-linux"), "-c", str(core), *command],
            stdout=log,
            stderr=log,
            env=environment(),
            cwd=Path(__file__).parent.parent,
            process_group=0,
            pass_fds=inherited,
        )
        try:
            yield process
        except Exception as error:
            if output := Path(log.name).read_text(errors="replace").strip():
                error.add_note(f"`{' '.join(command)}` printed:\n{output[-3000:]}")
            raise
        finally:
            _end(process, stop)


@contextmanager
def listening(name: str, command: Sequence[str], port: int, core: int) -> Iterator[Server]:
    with running(command, core) as process:
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        while not _accepts(port):
            if process.poll() is not None or time.monotonic() > deadline:
                raise BenchError(f"{name} did not start")
            time.sleep(0.02)
        yield Server(name, port, process.pid)


def _accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _end(process: subprocess.Popen[bytes], stop: signal.Signals) -> None:
    process.send_signal(stop)
    try:
        process.wait(_TIMEOUT_SECONDS)
    except subprocess.TimeoutExpired:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def environment() -> dict[str, str]:
    """Ours, less the user's own cloud credentials, warmget settings and HTTP proxies."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("AWS_", "WARMGET_")) and not name.lower().endswith("_proxy")
    }
    return kept | {
        "AWS_ACCESS_KEY_ID": CREDENTIALS.access_key,
        "AWS_SECRET_ACCESS_KEY": CREDENTIALS.secret_key,
        "AWS_DEFAULT_REGION": REGION,
        "AWS_EC2_METADATA_DISABLED": "true",
    }


@contextmanager
def kept_awake() -> Iterator[None]:
    """Keep both cores from halting, with processes that give way to any other.

    A busy hypervisor can take milliseconds to wake a core, which would drown a latency's tail.
    """
    spin = [
        sys.executable,
        "-c",
        f"import os\nwhile os.getppid() == {os.getpid()}: os.sched_yield()",
    ]
    with ExitStack() as stack:
        for core in {SERVER_CORE, LOAD_CORE}:
            process = stack.enter_context(running(spin, core))
            os.sched_setscheduler(process.pid, os.SCHED_IDLE, os.sched_param(0))
        yield
