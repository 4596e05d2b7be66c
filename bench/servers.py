"""Starts the origin, warmget and its peers, each on its core and with a cache of its own."""

import getpass
import http.client
import json
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from string import Template
from tempfile import TemporaryDirectory
from typing import Any

import trustme

from bench.checks import BenchError, find_tool
from bench.machine import LOAD_CORE, SERVER_CORE
from bench.objects import GIB, Object
from bench.origin import Counters, Tail
from bench.processes import Server, free_port, listening, running, unpaced_listener
from bench.rounds import Plan
from bench.seed import seed

ROOMY_CACHE = 16 * GIB


@contextmanager
def origin(
    delay: float = 0, bandwidth: int = 0, *, shared: bool = False, slow: Tail | None = None
) -> Iterator[Server]:
    """An origin `delay` seconds away, which gives each connection `bandwidth` bytes a second.

    If it is `shared`, they have that much between them. `slow` holds some answers back.
    """
    port = free_port()
    command = [sys.executable, "-m", "bench.origin", str(port), str(delay), str(bandwidth)]
    command += ["shared"] if shared else []
    command += [f"slow={slow.share}:{slow.seconds}"] if slow else []
    with listening("direct", command, port, LOAD_CORE) as server:
        yield server


@contextmanager
def secure_origin() -> Iterator[Server]:
    """An origin that the caches reach by HTTPS. Its plain port is for the benchmark's own use."""
    with TemporaryDirectory(prefix="bench-tls-") as folder:
        authority, ca_file, pem = trustme.CA(), Path(folder, "ca.pem"), Path(folder, "origin.pem")
        authority.cert_pem.write_to_path(str(ca_file))
        issued = authority.issue_cert("127.0.0.1", "localhost")
        issued.private_key_and_cert_chain_pem.write_to_path(str(pem))
        port, tls_port = free_port(), free_port()
        command = [sys.executable, "-m", "bench.origin", str(port), "0", "0"]
        with listening("direct", [*command, f"tls={tls_port}:{pem}"], port, LOAD_CORE) as server:
            yield replace(server, tls=(tls_port, ca_file))


@contextmanager
def warmget(
    source: Server,
    plan: Plan,
    *flags: str,
    cache_size: int = ROOMY_CACHE,
    cached: Sequence[Object] = (),
    folder: Path | None = None,
    module: str = "proxy",
) -> Iterator[Server]:
    with ExitStack() as stack:
        folder = folder or Path(stack.enter_context(TemporaryDirectory(prefix="bench-warmget-")))
        if cached:
            seed(folder, cache_size, source, cached)
        port = free_port()
        url = f"https://127.0.0.1:{source.tls[0]}" if source.tls else source.url
        command = ["env", f"SSL_CERT_FILE={source.tls[1]}"] if source.tls else []
        command += [sys.executable, "-m", module, "serve", "--origin", url, *flags]
        command += ["--cache-dir", str(folder), "--cache-size", str(cache_size)]
        command += ["--listen", f"127.0.0.1:{port}"]
        server = stack.enter_context(listening("warmget", command, port, SERVER_CORE))
        call(server, "GET", "/_/health")
        if plan.profile:
            stack.enter_context(_profiling(server, plan.profile))
        yield replace(server, folder=folder)


@contextmanager
def nginx(
    source: Server, tuning: str = "", cache_size: int = ROOMY_CACHE, more_zones: str = ""
) -> Iterator[Server]:
    """nginx's `proxy_cache`, with the directives in `tuning` added to its location."""
    program = find_tool("nginx", "the Debian package nginx-light")
    template = Template(Path(__file__).with_name("nginx.conf").read_text())
    with TemporaryDirectory(prefix="bench-nginx-") as folder, unpaced_listener() as listener:
        port = listener.getsockname()[1]
        config = Path(folder, "nginx.conf")
        config.write_text(
            template.substitute(
                user=getpass.getuser(),
                port=port,
                scheme="https" if source.tls else "http",
                origin_port=source.tls[0] if source.tls else source.port,
                cache_size=cache_size,
                tuning=tuning,
                more_zones=more_zones,
            )
        )
        command = ["env", f"NGINX={listener.fileno()};", program]
        command += ["-p", folder, "-c", str(config), "-e", "stderr"]
        with running(command, SERVER_CORE, inherited=[listener.fileno()]) as process:
            server = Server("nginx", port, process.pid, Path(folder))
            call(server, "GET", "/_/counters?ready")
            yield server


@contextmanager
def counting(source: Server) -> Iterator[Counters]:
    """Once the block ends, the counters hold what the origin served during it."""
    before = json.loads(call(source, "GET", "/_/counters"))
    served = Counters()
    yield served
    for name, total in json.loads(call(source, "GET", "/_/counters")).items():
        setattr(served, name, total - before[name])


def call(server: Server, method: str, path: str, document: Any = None) -> bytes:
    """One request to a control route, which must succeed."""
    with answering(server, method, path, document) as response:
        return response.read()


@contextmanager
def answering(
    server: Server, method: str, path: str, document: Any = None
) -> Iterator[http.client.HTTPResponse]:
    body = None if document is None else json.dumps(document)
    with closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=30)) as connection:
        connection.request(method, path, body, {"Content-Type": "application/json"})
        response = connection.getresponse()
        if response.status >= 300:
            answer = f"{response.status} {response.read()!r}"
            raise BenchError(f"{method} {path} on {server.name}: {answer}")
        yield response


@contextmanager
def _profiling(server: Server, output: Path) -> Iterator[None]:
    """Add the server's sampled stacks to `output`, in the folded form that flame graphs take."""
    with TemporaryDirectory() as folder:
        stacks = Path(folder, "stacks")
        command = [find_tool("py-spy", "the PyPI package py-spy"), "record", "--nonblocking"]
        command += ["--subprocesses", "--format=raw", f"--pid={server.pid}", f"--output={stacks}"]
        with running(command, LOAD_CORE, stop=signal.SIGINT) as profiler:
            yield
            if profiler.poll() is not None:
                raise BenchError("py-spy could not attach")
        with output.open("a") as profile:
            profile.write(stacks.read_text())
