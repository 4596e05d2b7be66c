"""Starts one gateway and one storage node, from the binaries in the folder AISTORE_BIN."""

import http.client
import json
import os
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bench.aistore.isolation import require_isolation
from bench.checks import BenchError
from bench.processes import free_port

PATH_STYLE = 1 << 14  # the feature S3-Use-Path-Style
_HOST = "127.0.0.1"
_START_SECONDS = 90


@dataclass(frozen=True)
class Node:
    port: int
    pid: int

    @property
    def url(self) -> str:
        return f"http://{_HOST}:{self.port}"

    def ask(self, method: str, path: str, document: Any = None) -> tuple[int, bytes]:
        body = None if document is None else json.dumps(document)
        with closing(http.client.HTTPConnection(_HOST, self.port, timeout=60)) as connection:
            connection.request(method, path, body, {"Content-Type": "application/json"})
            response = connection.getresponse()
            return response.status, response.read()

    def call(self, method: str, path: str, document: Any = None) -> bytes:
        """A request that must succeed."""
        status, body = self.ask(method, path, document)
        if status >= 300:
            raise BenchError(f"{method} {path} on AIStore: {status} {body!r}")
        return body


@dataclass(frozen=True)
class Cluster:
    gateway: Node
    target: Node


def binary(name: str) -> Path:
    folder = os.environ.get("AISTORE_BIN")
    if not folder or not os.access(Path(folder, name), os.X_OK):
        raise BenchError(
            f"{name} is missing: set AISTORE_BIN to a folder that holds AIStore's aisnode, "
            "built with the tag aws, and its ais command"
        )
    return Path(folder, name).absolute()


@contextmanager
def running_cluster(
    folder: Path,
    s3_url: str,
    keys: tuple[str, str],
    *,
    runner: Sequence[str] = (),
) -> Iterator[Cluster]:
    """Its `aws` buckets are at `s3_url`. `runner` goes before each node's command."""
    program = binary("aisnode")
    require_isolation()
    # Nothing of the user's environment is passed on, so no cloud account and no HTTP proxy.
    environment = {
        "PATH": os.environ["PATH"],
        "HOME": str(folder),
        "S3_ENDPOINT": s3_url,
        "AWS_ACCESS_KEY_ID": keys[0],
        "AWS_SECRET_ACCESS_KEY": keys[1],
        "AWS_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    ports = {"proxy": free_port(), "target": free_port()}
    shared = _shared_config(f"http://{_HOST}:{ports['proxy']}")
    with ExitStack() as stack:
        processes = []
        for role, port in ports.items():
            flags = _write_configs(folder / role, shared, port)
            flags += [f"-role={role}", *(["-ntargets=1"] if role == "proxy" else [])]
            log = stack.enter_context((folder / f"{role}.log").open("wb"))
            command = [*runner, str(program), *flags]
            process = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
            stack.callback(process.wait)
            stack.callback(process.kill)
            processes.append(process)
        gateway, target = map(Node, ports.values(), [each.pid for each in processes])
        _wait_until_ready([gateway, target], processes, folder)
        yield Cluster(gateway, target)


def _shared_config(gateway_url: str) -> dict[str, Any]:
    """What has no default, and what we change."""
    waits = {"cplane_operation": "2s", "max_keepalive": "5s", "max_host_busy": "20s"}
    waits |= {"startup_time": "1m", "join_startup_time": "3m", "send_file_time": "5m"}
    return {
        "backend": {"aws": {}},
        "proxy": dict.fromkeys(("primary_url", "original_url", "discovery_url"), gateway_url),
        "timeout": waits,
        # The disk is shared with others, whose files must not make the cluster evict.
        "space": {"cleanupwm": 95, "lowwm": 96, "highwm": 97, "out_of_space": 99},
        "versioning": {"enabled": True},
        "net": {"l4": {"proto": "tcp"}, "http": {"idle_conns_per_host": 128, "idle_conns": 256}},
        "tracing": {"enabled": False},
        "features": str(PATH_STYLE),
    }


def _write_configs(folder: Path, shared: Mapping[str, Any], port: int) -> list[str]:
    (folder / "disk").mkdir(parents=True)
    ports = {"port": port, "port_intra_control": free_port(), "port_intra_data": free_port()}
    hosts = dict.fromkeys(("hostname", "hostname_intra_control", "hostname_intra_data"), _HOST)
    local = {
        "confdir": str(folder),
        "log_dir": str(folder / "log"),
        "host_net": hosts | {name: str(number) for name, number in ports.items()},
        "fspaths": {str(folder / "disk"): ""},
        # Without this, a node wants a disk of its own.
        "test_fspaths": {"root": str(folder), "count": 1, "instance": 0},
    }
    (folder / "shared.json").write_text(json.dumps(shared))
    (folder / "local.json").write_text(json.dumps(local))
    return [f"-config={folder / 'shared.json'}", f"-local_config={folder / 'local.json'}"]


def _wait_until_ready(
    nodes: Sequence[Node], processes: Sequence[subprocess.Popen[bytes]], folder: Path
) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while all(each.poll() is None for each in processes) and time.monotonic() < deadline:
        with suppress(OSError):
            # A gateway says that it is healthy before it will do anything.
            listed = nodes[0].ask("GET", "/v1/buckets?provider=ais", {"action": "list"})
            if listed[0] == nodes[1].ask("GET", "/v1/health")[0] == 200:
                return
        time.sleep(0.02)
    logs = [path.read_text(errors="replace")[-1500:] for path in sorted(folder.glob("*.log"))]
    raise BenchError("\n".join(["AIStore did not start. Its logs end:", *logs]))
