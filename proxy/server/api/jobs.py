"""The routes that start, show and stop jobs."""

import math

import msgspec
from aiohttp import web

from proxy.jobs.job_store import NoSuchJobError
from proxy.jobs.jobs import Jobs
from proxy.jobs.record import Record
from proxy.jobs.run import KEPT_FAILURES
from proxy.jobs.spec import InvalidJobError, parse_spec
from proxy.server.access.grant import Grant
from proxy.server.api.call import ControlCall, Routes
from proxy.server.http.target import check_bucket_name

_MAX_WAIT_SECONDS = 60


class JobRoutes:
    def __init__(self, jobs: Jobs) -> None:
        self._jobs = jobs
        self.routes: Routes = {
            "/_/api/jobs": {"GET": self._list, "POST": self._start},
            "/_/api/jobs/([^/]+)": {"GET": self._show},
            "/_/api/jobs/([^/]+)/stop": {"POST": self._stop},
            "/_/api/jobs/([^/]+)/failures": {"GET": self._failures},
            "/_/api/key-lists": {"POST": self._store_keys},
        }

    async def _start(self, call: ControlCall) -> web.StreamResponse:
        spec, grant = parse_spec(await call.json_object()), call.grant
        check_bucket_name(spec.bucket)
        grant.require(spec.bucket)
        if spec.writes:
            check_bucket_name(spec.to_bucket)
            grant.require(spec.to_bucket, spec.to_prefix, write=True)
        if spec.dry_run:
            return await call.stream(self._jobs.preview(spec, grant.require))
        return _answer(await self._jobs.start(spec, grant.require), 201)

    async def _list(self, call: ControlCall) -> web.Response:
        return _answer({"jobs": await visible_jobs(self._jobs, call.grant)})

    async def _show(self, call: ControlCall, job_id: str) -> web.Response:
        wait = _number(call, "wait", _MAX_WAIT_SECONDS)
        record = await self._find(call, job_id)
        return _answer(await self._jobs.show(job_id, wait) if wait else record)

    async def _stop(self, call: ControlCall, job_id: str) -> web.Response:
        await self._find(call, job_id)
        return _answer(await self._jobs.stop(job_id))

    async def _failures(self, call: ControlCall, job_id: str) -> web.Response:
        cursor = int(_number(call, "cursor", KEPT_FAILURES))
        await self._find(call, job_id)
        failures, following = await self._jobs.failures(job_id, cursor)
        return _answer({"failures": failures, "cursor": following})

    async def _store_keys(self, call: ControlCall) -> web.Response:
        name, count = await self._jobs.store_keys(call.body())
        return _answer({"id": name, "count": count}, 201)

    async def _find(self, call: ControlCall, job_id: str) -> Record:
        record = await self._jobs.show(job_id)
        if not may_see(call.grant, record):
            raise NoSuchJobError(job_id)
        return record


async def visible_jobs(jobs: Jobs, grant: Grant) -> list[Record]:
    return [record for record in await jobs.show_all() if may_see(grant, record)]


def may_see(grant: Grant, record: Record) -> bool:
    return all(map(grant.allows, record.buckets))


def _number(call: ControlCall, name: str, most: int) -> float:
    try:
        value = float(call.query.get(name, 0))
    except ValueError:
        value = math.nan
    if not 0 <= value <= most:
        raise InvalidJobError(f"{name} must be a number from 0 to {most}.")
    return value


def _answer(document: object, status: int = 200) -> web.Response:
    return web.json_response(body=msgspec.json.encode(document), status=status)
