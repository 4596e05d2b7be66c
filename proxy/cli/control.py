"""The command line's client for a running server's control API."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

from proxy.cli.errors import CommandError, RefusedError
from proxy.cli.server import Connection, Request, Server, read_chunks, server_at
from proxy.cli.urls import Location
from proxy.freshness.names import SCHEMES, split_qualified
from proxy.freshness.properties import BACKEND

_JOBS = "/_/api/jobs"
_JSON_LINES = "application/x-ndjson"
_KEYS_PER_CHUNK = 1000
_BUCKET_FIELDS = ("bucket", "to_bucket")


class ControlClient:
    def __init__(self, server: Server) -> None:
        self._server = server

    def name_of(self, bucket: str) -> str:
        """The name that the server knows the bucket by."""
        wanted = split_qualified(bucket)
        if wanted is None:
            return bucket
        path = f"/_/api/names/{SCHEMES[wanted.provider]}/{wanted.bucket}"
        return str(self._call(Request("GET", path))["bucket"])

    def show_props(self, bucket: str) -> Any:
        return self._call(Request("GET", self._about(bucket, "props")))

    def set_props(self, bucket: str, values: Mapping[str, object]) -> Any:
        if BACKEND in values:  # `ais://NAME` need not exist yet
            bucket = bucket.removeprefix("ais:")
        return self._call(json_request("PATCH", self._about(bucket, "props"), values))

    def reset_props(self, bucket: str) -> Any:
        return self._call(Request("DELETE", self._about(bucket, "props")))

    def pin(self, under: Location) -> Any:
        return self._call(Request("PUT", self._about(under.bucket, "pin"), {"prefix": under.key}))

    def unpin(self, under: Location) -> Any:
        return self._call(
            Request("DELETE", self._about(under.bucket, "pin"), {"prefix": under.key})
        )

    def list_pins(self) -> Any:
        return self._call(Request("GET", "/_/api/pins"))

    def list_objects(self, under: Location, view: str) -> Iterator[Any]:
        query = {"prefix": under.key, "view": view}
        return self._stream(Request("GET", self._about(under.bucket, "objects"), query))

    def record_of(self, location: Location) -> Any:
        """None if no part of the object is cached."""
        request = Request("GET", self._about(location.bucket, "object"), {"key": location.key})
        try:
            return self._call(request)
        except RefusedError as error:
            if error.code == "NotCached":
                return None
            raise

    def has_object(self, location: Location) -> bool:
        """False too if the server cannot say."""
        request = Request("HEAD", f"/{self.name_of(location.bucket)}/{location.key}")
        try:
            with closing(Connection(self._server)) as connection, connection.exchange(request):
                return True
        except RefusedError:
            return False

    def read_object(self, location: Location) -> Iterator[bytes]:
        """As it is at the origin now."""
        request = Request("GET", f"/{self.name_of(location.bucket)}/{location.key}", {"latest": ""})
        try:
            with closing(Connection(self._server)) as server, server.exchange(request) as reply:
                yield from read_chunks(reply)
        except RefusedError as error:
            raise CommandError(f"cannot read {location}: {error}") from None

    def stats(self) -> Any:
        return self._call(Request("GET", "/_/api/stats"))

    def upload_keys(self, keys: Iterable[str]) -> Any:
        """The list's id. If `keys` raises, the upload breaks off, and the server keeps none."""
        headers = {"Content-Type": _JSON_LINES}
        return self._call(Request("POST", "/_/api/key-lists", {}, headers, _as_lines(keys)))["id"]

    def start_job(self, request: Mapping[str, object]) -> Any:
        return self._call(json_request("POST", _JOBS, self._with_names(request)))

    def dry_run(self, request: Mapping[str, object]) -> Iterator[Any]:
        spec = {**self._with_names(request), "dry_run": True}
        return self._stream(json_request("POST", _JOBS, spec))

    def list_jobs(self) -> Any:
        return self._call(Request("GET", _JOBS))["jobs"]

    def show_job(self, job_id: str, wait: float = 0) -> Any:
        return self._call(Request("GET", f"{_JOBS}/{job_id}", {"wait": str(wait)}))

    def stop_job(self, job_id: str) -> Any:
        return self._call(Request("POST", f"{_JOBS}/{job_id}/stop"))

    def failures(self, job_id: str) -> Iterator[Any]:
        cursor = 0
        while cursor is not None:
            page = self._call(Request("GET", f"{_JOBS}/{job_id}/failures", {"cursor": str(cursor)}))
            yield from page["failures"]
            cursor = page["cursor"]

    def _about(self, bucket: str, topic: str) -> str:
        return f"/_/api/buckets/{self.name_of(bucket)}/{topic}"

    def _with_names(self, request: Mapping[str, object]) -> dict[str, object]:
        given = {field: str(request[field]) for field in _BUCKET_FIELDS if field in request}
        names = {field: self.name_of(bucket) for field, bucket in given.items()}
        if len(set(names.values())) < len(set(given.values())):
            # Taken for a copy onto itself, it would succeed and write nothing.
            one, other = map(Location, given.values())
            raise CommandError(
                f"{one} and {other} are the same bucket here; for one in S3 itself, write aws://"
            )
        return {**request, **names}

    def _call(self, request: Request) -> Any:
        with closing(Connection(self._server)) as connection, connection.exchange(request) as reply:
            return _decode(b"".join(read_chunks(reply)), connection.stranger(reply.status))

    def _stream(self, request: Request) -> Iterator[Any]:
        with closing(Connection(self._server)) as connection, connection.exchange(request) as reply:
            stranger = connection.stranger(reply.status)
            if reply.msg.get_content_type() != _JSON_LINES:
                raise stranger
            rest = b""
            for chunk in read_chunks(reply):
                *lines, rest = (rest + chunk).split(b"\n")
                for line in lines:
                    item = _decode(line, stranger)
                    if "error" in item:
                        raise CommandError(item["error"]["message"])
                    yield item


def client_for(endpoint: str, ca_file: Path | None) -> ControlClient:
    return ControlClient(server_at(endpoint, ca_file))


def json_request(method: str, path: str, document: object) -> Request:
    headers = {"Content-Type": "application/json"}
    return Request(method, path, {}, headers, json.dumps(document).encode())


def _as_lines(keys: Iterable[str]) -> Iterator[bytes]:
    lines = (f"{json.dumps(key)}\n" for key in keys)
    while chunk := "".join(islice(lines, _KEYS_PER_CHUNK)):
        yield chunk.encode()


def _decode(content: bytes, otherwise: CommandError) -> dict[str, Any]:
    try:
        answer = json.loads(content)
    except ValueError:
        raise otherwise from None
    if not isinstance(answer, dict):
        raise otherwise
    return answer
