"""Showing and stopping a job, as though this server were a cluster of one node."""

from collections.abc import Callable
from datetime import UTC, datetime

import msgspec
from aiohttp import web

from proxy.jobs.job_store import NoSuchJobError
from proxy.jobs.jobs import Jobs
from proxy.jobs.record import Record, State
from proxy.server.ais.call import AisCall, parse_options
from proxy.server.ais.errors import unsupported
from proxy.server.api.jobs import may_see
from proxy.server.relay.upload import invite_body

_KINDS = {"prefetch": "prefetch-listrange", "evict": "evict-listrange", "cp": "copy-bck"}
_ABORTED = (State.STOPPED, State.INTERRUPTED)
_NEVER = "0001-01-01T00:00:00Z"
# The SDK sleeps for seconds between polls, so a poll waits a little for a short job to end.
_TIMEOUT_SECONDS = 0.5


class _Query(msgspec.Struct):
    id: str = ""
    # These add nothing to an id.
    kind: str = ""
    bck: object = None


class JobStatus:
    def __init__(self, jobs: Jobs) -> None:
        self._jobs = jobs

    async def handle(self, call: AisCall) -> web.Response:
        call.accept("what")
        asked = call.request.method, call.query.get("what", "")
        if asked not in (("GET", "status"), ("GET", "qryxstats"), ("PUT", "")):
            raise unsupported(f"{asked[0]} of the cluster with what={asked[1]!r}")
        call.grant.require_admin()
        invite_body(call.request)
        body = await call.json_object()
        if call.request.method == "PUT":
            if body.get("action") != "stop":
                raise unsupported(f"the action {body.get('action')!r} on the cluster")
            await self._jobs.stop((await self._find(call, body.get("value"))).id)
            return web.Response()
        record = await self._find(call, body)
        if call.query["what"] == "qryxstats":
            # Go's clients read a count only from a string.
            spell = int if "ID" in body else str
            return web.json_response({"warmget": [await self._snapshot(record, spell)]})
        return web.json_response(await self._status(record.id))

    async def _find(self, call: AisCall, query: object) -> Record:
        if isinstance(query, dict):  # the Python SDK writes `ID`, and Go's clients `id`
            query = {name.lower(): value for name, value in query.items()}
        job_id = parse_options(query, _Query).id
        if not job_id:
            raise unsupported("finding a job without its id")
        record = await self._jobs.show(job_id)
        if not may_see(call.grant, record):
            raise NoSuchJobError(job_id)
        return record

    async def _status(self, job_id: str) -> dict[str, object]:
        record = await self._jobs.show(job_id, _TIMEOUT_SECONDS)
        return {
            "uuid": record.id,
            "kind": _KINDS[record.kind],
            "err": await self._error(record),
            "end_time": int(_ended_at(record) * 1e9),
            "aborted": record.state in _ABORTED,
        }

    async def _snapshot(self, record: Record, spell: Callable[[int], object]) -> dict[str, object]:
        error = await self._error(record)
        return {
            "id": record.id,
            "kind": _KINDS[record.kind],
            "start-time": _timestamp(record.started_at),
            "end-time": _timestamp(_ended_at(record)),
            "is_idle": record.state is not State.RUNNING,
            "aborted": record.state in _ABORTED,
            "abort-err": error,
            "err": error,
            "stats": {"loc-objs": spell(record.done), "loc-bytes": spell(record.bytes)},
        }

    async def _error(self, record: Record) -> str:
        if record.state is not State.FAILED or record.error:
            return record.error or ""
        failures, _ = await self._jobs.failures(record.id, 0)
        first = "".join(f", first {each.key!r}: {each.reason}" for each in failures[:1])
        return f"{record.failed} failed{first}"


def _ended_at(record: Record) -> float:
    """Zero means running. A job whose worker died has no end on record, and is over even so."""
    return 0 if record.state is State.RUNNING else record.ended_at or record.started_at


def _timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat() if seconds else _NEVER
