"""AIStore as a contender, at its fastest: clients go straight to its one storage node."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

from bench.aistore.cluster import PATH_STYLE, Node, running_cluster
from bench.boto_requests import CREDENTIALS, REGION
from bench.checks import find_tool
from bench.machine import SERVER_CORE
from bench.objects import Object
from bench.processes import Server

_STREAMING_COLD_GET = 1 << 12


class NativeObject(Object):
    """The same object, asked for through AIStore's own API."""

    @property
    def path(self) -> str:
        return f"/v1/objects/{self.bucket}/{self.key}?provider=aws"

    @property
    def ending(self) -> bytes:
        return Object(self.size, self.key).ending


def native(objects: Sequence[Object]) -> list[Object]:
    return [NativeObject(item.size, item.key) for item in objects]


@dataclass(frozen=True)
class Peer(Server):
    """`port` is the storage node's. Its costs include the gateway's."""

    gateway: Node = field(kw_only=True)

    def cpu_seconds(self) -> float:
        return super().cpu_seconds() + self.front.cpu_seconds()

    def peak_resident_bytes(self) -> int:
        return super().peak_resident_bytes() + self.front.peak_resident_bytes()

    @property
    def front(self) -> Server:
        return Server(self.name, self.gateway.port, self.gateway.pid)

    def attach(self, bucket: str, origin: Server, *, streams: bool = False) -> None:
        """`streams` sends a cold object on as it arrives, which pays only for large ones."""
        properties = {
            "extra": {"aws": {"endpoint": origin.url, "cloud_region": REGION}},
            "features": str(PATH_STYLE | _STREAMING_COLD_GET * streams),
        }
        path = f"/v1/buckets/{bucket}?provider=aws&dont_head_remote_bck=true"
        self.gateway.call("POST", path, {"action": "create-bck", "value": properties})

    def detach(self, bucket: str) -> None:
        path = f"/v1/buckets/{bucket}?provider=aws"
        self.gateway.call("DELETE", path, {"action": "evict-remote-bck"})


@contextmanager
def aistore(origin: Server) -> Iterator[Peer]:
    """Both nodes share the server's core, and their cache has no limit."""
    runner = [find_tool("taskset", "the Debian package util-linux"), "-c", str(SERVER_CORE)]
    keys = CREDENTIALS.access_key, CREDENTIALS.secret_key
    with (
        TemporaryDirectory(prefix="bench-aistore-") as folder,
        running_cluster(Path(folder), origin.url, keys, runner=runner) as cluster,
    ):
        yield Peer("AIStore", cluster.target.port, cluster.target.pid, gateway=cluster.gateway)
