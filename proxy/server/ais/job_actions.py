"""AIStore's prefetch, evict and copy, as specs for our jobs."""

import math
from typing import Any

import msgspec
from aiohttp import web

from proxy.cache.buckets.buckets import Buckets
from proxy.errors import S3Error
from proxy.jobs.jobs import Jobs
from proxy.jobs.record import State
from proxy.jobs.spec import parse_spec
from proxy.server.ais.call import Action, AisCall, invalid, parse_options
from proxy.server.ais.errors import unsupported
from proxy.server.ais.names import BucketName
from proxy.store.snapshots.registry import Snapshots
from proxy.values import parse_flag

# AIStore's name for each of a spec's fields, where it has another.
_AIS_NAMES = {
    "keys": "objnames",
    "latest": "latest-ver",
    "num_workers": "num-workers",
    "blob_threshold": "blob-threshold",
    "to_prefix": "prepend",
    "sync": "synchronize",
}
# Our jobs always go on after an error, and never have to be forced past one another.
_ALWAYS_SO = ("coer", "force")
# The values of `presence` that ask for objects whether or not they are cached.
_ANYWHERE = ("0", "1")


class _Selection(msgspec.Struct, rename=_AIS_NAMES):
    keys: list[str] | None = None
    template: str | None = None
    num_workers: int = 0
    coer: bool = False


class _Prefetch(_Selection):
    latest: bool = False
    blob_threshold: int = 0


class _Copy(_Selection):
    prefix: str = ""
    to_prefix: str = ""
    latest: bool = False
    sync: bool = False
    dry_run: bool = False
    force: bool = False
    tobck: BucketName | None = None


class JobActions:
    def __init__(self, jobs: Jobs, buckets: Buckets, snapshots: Snapshots) -> None:
        self._jobs = jobs
        self._buckets = buckets
        self._snapshots = snapshots
        self.actions: dict[tuple[str, str], Action] = {
            ("POST", "prefetch-listrange"): self._prefetch,
            ("POST", "copy-bck"): self._copy,
            ("POST", "copy-listrange"): self._copy,
            ("DELETE", "evict-listrange"): self._evict,
            ("DELETE", "evict-remote-bck"): self._evict_bucket,
        }

    async def _prefetch(self, call: AisCall, value: object) -> web.Response:
        call.accept()
        fields = _fields(parse_options(value, _Prefetch))
        fields["snapshot"] = self._snapshot_of(call)
        return web.Response(text=await self._start(call, kind="prefetch", **fields))

    async def _copy(self, call: AisCall, value: object) -> web.Response:
        call.accept("bck_to", "presence")
        if call.query.get("presence", "0") not in _ANYWHERE:
            raise unsupported("a copy of only the cached objects (`ais cp` has --all for the rest)")
        if self._snapshot_of(call):
            raise invalid("A copy reads through the bucket's snapshot property, not an endpoint.")
        fields = _fields(parse_options(value, _Copy))
        destination = fields.pop("tobck", None) or _parse_path(call.query.get("bck_to", ""))
        fields["to_bucket"] = destination.among(self._buckets)
        return web.Response(text=await self._start(call, kind="cp", **fields))

    async def _evict(self, call: AisCall, value: object) -> web.Response:
        call.accept()
        fields = _fields(parse_options(value, _Selection))
        return web.Response(text=await self._start(call, kind="evict", keep_md=True, **fields))

    async def _evict_bucket(self, call: AisCall, value: object) -> web.Response:
        """The SDK throws this job's id away, so the answer waits for its end."""
        call.accept("keep_bck_md")
        parse_options(value, msgspec.Struct)
        try:
            keep_md = parse_flag(call.query.get("keep_bck_md", "false").lower())
        except ValueError:
            raise invalid("keep_bck_md must be true or false.") from None
        job_id = await self._start(call, kind="evict", keep_md=keep_md)
        record = await self._jobs.show(job_id, wait=math.inf)
        if record.state is not State.FINISHED:
            raise S3Error(500, "InternalError", record.error or f"The job is {record.state}.")
        return web.Response(text=job_id)

    def _snapshot_of(self, call: AisCall) -> str:
        """The snapshot whose endpoint the call came by, if it is one of the call's bucket."""
        is_its_own = call.snapshot and self._snapshots.get(call.snapshot).info.bucket == call.bucket
        return call.snapshot if is_its_own else ""

    async def _start(self, call: AisCall, **fields: object) -> str:
        call.grant.require_admin()
        spec = parse_spec({"bucket": call.bucket, **fields})
        if spec.writes:
            call.grant.require(spec.to_bucket, spec.to_prefix, write=True)
        return (await self._jobs.start(spec, call.grant.require)).id


def _fields(options: _Selection) -> dict[str, Any]:
    given = msgspec.structs.asdict(options)
    given["num_workers"] = 1 if options.num_workers == -1 else options.num_workers  # "no workers"
    return {name: value for name, value in given.items() if value and name not in _ALWAYS_SO}


def _parse_path(path: str) -> BucketName:
    match path.removesuffix("/").split("/"):
        case [provider, namespace, name]:
            return BucketName(name, provider, namespace)
    raise invalid("A copy needs its destination, as bck_to=PROVIDER/@#/BUCKET/ or as tobck.")
