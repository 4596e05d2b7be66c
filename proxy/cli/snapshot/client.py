"""The control API's routes for snapshots."""

import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

from proxy.cli.control import ControlClient, json_request
from proxy.cli.errors import CommandError
from proxy.cli.output import Units
from proxy.cli.progress import Bar, Tally
from proxy.cli.server import Connection, Request, read_chunks
from proxy.cli.urls import Location

_ROOT = "/_/api/snapshots"


class SnapshotClient(ControlClient):
    def create(self, order: Mapping[str, object]) -> Iterator[Any]:
        return self._stream(json_request("POST", _ROOT, order))

    def list_all(self) -> Any:
        return self._call(Request("GET", _ROOT))

    def show(self, name: str) -> Any:
        return self._call(Request("GET", f"{_ROOT}/{name}"))

    def diff(self, name: str, other: str | None) -> Iterator[Any]:
        return self._stream(
            Request("GET", f"{_ROOT}/{name}/diff", {"other": other} if other else {})
        )

    def remove(self, name: str, *, force: bool) -> Any:
        return self._call(Request("DELETE", f"{_ROOT}/{name}", {"force": str(force).lower()}))

    def upload(self, chunks: Iterable[bytes], name: str | None) -> Any:
        headers = {"Content-Type": "application/octet-stream"}
        return self._call(Request("PUT", _ROOT, {"name": name} if name else {}, headers, chunks))

    def import_object(self, source: Location, name: str | None) -> Iterator[Any]:
        order = {**self._object(source), "name": name}
        return self._stream(json_request("POST", "/_/api/snapshot-imports", order))

    def export_object(self, name: str, target: Location) -> Iterator[Any]:
        return self._stream(json_request("POST", f"{_ROOT}/{name}/export", self._object(target)))

    @contextmanager
    def download(self, name: str, *, gzip: bool) -> Iterator[tuple[int, Iterator[bytes]]]:
        """The number of objects, and the file."""
        request = Request("GET", f"{_ROOT}/{name}/export", {"gzip": str(gzip).lower()})
        with closing(Connection(self._server)) as connection, connection.exchange(request) as reply:
            objects = reply.getheader("X-Snapshot-Objects", "")
            if not objects.isdecimal():
                raise connection.stranger(reply.status)
            yield int(objects), read_chunks(reply)

    def _object(self, location: Location) -> dict[str, str]:
        return {"bucket": self.name_of(location.bucket), "key": location.key}


def without_progress(lines: Iterable[Any], units: Units, *, bar: bool = True) -> Iterator[Any]:
    """The lines that are not progress, which goes to a bar. The last is the result."""
    started, line = time.monotonic(), {}
    with Bar(units, wanted=bar) as shown:
        for line in lines:
            if "progress" in line:
                shown.show(Tally(**line["progress"]), time.monotonic() - started)
            else:
                yield line
    if "result" not in line:
        raise CommandError("the server broke off its answer")


def result_of(lines: Iterable[Any], units: Units) -> Any:
    return list(without_progress(lines, units))[-1]["result"]
