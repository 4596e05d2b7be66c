"""The routes that create, show, compare, share and remove snapshots."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Coroutine, Sequence
from contextlib import aclosing
from typing import Any, TypeVar

import msgspec
from aiohttp import web

from proxy.cache.cache import Cache
from proxy.errors import RequestError, S3Error
from proxy.jobs.jobs import Jobs
from proxy.origin.protocol import MAX_KEY_BYTES, ObjectRef
from proxy.origin.retry_policy import as_job
from proxy.server.api.call import ControlCall, Routes
from proxy.server.http.responses import aborted
from proxy.server.http.target import check_bucket_name
from proxy.snapshots import upkeep
from proxy.snapshots.coverage import Coverage
from proxy.snapshots.creation import create_snapshot, plan_snapshot
from proxy.snapshots.diff import differences
from proxy.snapshots.draft import Made, Progress
from proxy.snapshots.exporting import content_type, export_to_object, exported
from proxy.snapshots.importing import import_snapshot, read_object
from proxy.snapshots.origin_pages import current_pages
from proxy.snapshots.pages import pages_of
from proxy.store.snapshots.model import check_name
from proxy.store.snapshots.snapshot import Snapshot

T = TypeVar("T")

_ROOT = "/_/api/snapshots"
_PROGRESS_SECONDS = 0.2


class _Creation(msgspec.Struct, forbid_unknown_fields=True):
    name: str
    bucket: str
    prefixes: list[str] = msgspec.field(default_factory=lambda: [""])
    as_of: str | None = None
    pin: bool = False
    prefetch: bool = False


class _Object(msgspec.Struct, forbid_unknown_fields=True):
    bucket: str
    key: str

    def allowed_to(self, call: ControlCall, *, write: bool) -> ObjectRef:
        check_bucket_name(self.bucket)
        if not 0 < len(self.key.encode()) <= MAX_KEY_BYTES:
            raise _invalid(f"A key has from 1 to {MAX_KEY_BYTES} bytes.")
        call.grant.require(self.bucket, self.key, write=write)
        return ObjectRef(self.bucket, self.key)


class _Import(_Object):
    name: str | None = None


class SnapshotRoutes:
    def __init__(self, cache: Cache, jobs: Jobs, coverage: Coverage) -> None:
        self._cache, self._jobs, self._coverage = cache, jobs, coverage
        self._snapshots = cache.store.volume.snapshots
        self.routes: Routes = {
            _ROOT: {"GET": self._list, "POST": self._create, "PUT": self._upload},
            f"{_ROOT}/([^/]+)": {"GET": self._show, "DELETE": self._remove},
            f"{_ROOT}/([^/]+)/diff": {"GET": self._diff},
            f"{_ROOT}/([^/]+)/export": {"GET": self._download, "POST": self._export},
            "/_/api/snapshot-imports": {"POST": self._import},
        }

    async def _list(self, call: ControlCall) -> web.Response:
        visible = await self._coverage.recent(call.grant.buckets)
        unreadable = list(self._snapshots.unreadable()) if call.grant.buckets is None else []
        return _answer({"snapshots": visible, "unreadable": unreadable})

    async def _show(self, call: ControlCall, name: str) -> web.Response:
        described = await self._coverage.afresh(self._find(call, name))
        users = filter(call.grant.allows, self._cache.buckets.using_snapshot(name))
        return _answer({**described, "used_by": list(users)})

    async def _create(self, call: ControlCall) -> web.StreamResponse:
        order = await _body_as(call, _Creation)
        check_bucket_name(order.bucket)
        for prefix in order.prefixes:
            call.grant.require(order.bucket, prefix)
        plan = plan_snapshot(self._cache, order.name, order.bucket, order.prefixes, order.as_of)

        async def create(progress: Progress) -> Made:
            made = await create_snapshot(self._cache, plan, progress)
            if order.pin:
                await upkeep.pin(self._cache.store, order.name)
            if order.prefetch:
                made.job = await upkeep.prefetch(self._jobs, made.snapshot, call.grant.require)
            return made

        return await call.stream(_with_progress(create))

    async def _upload(self, call: ControlCall) -> web.Response:
        name, require = call.query.get("name"), call.grant.require
        try:
            made = await import_snapshot(self._cache.store, call.body(), name, require, Progress())
        except S3Error:
            # Most clients read no answer until they have sent all, and would never see the cause.
            while await call.request.content.readany():
                pass
            raise
        return _answer(made, 201 if made.is_new else 200)

    async def _import(self, call: ControlCall) -> web.StreamResponse:
        order = await _body_as(call, _Import)
        ref, store = order.allowed_to(call, write=False), self._cache.store

        async def read(progress: Progress) -> Made:
            async with aclosing(read_object(self._cache, ref)) as chunks:
                return await import_snapshot(
                    store, chunks, order.name, call.grant.require, progress
                )

        return await call.stream(_with_progress(read))

    async def _download(self, call: ControlCall, name: str) -> web.StreamResponse:
        snapshot, gzip = self._find(call, name), _flag(call, "gzip")
        response = web.StreamResponse(headers={"Content-Type": content_type(gzip=gzip)})
        response.headers["X-Snapshot-Objects"] = str(snapshot.info.objects)
        await response.prepare(call.request)
        try:
            async with aclosing(exported(snapshot, Progress(), gzip=gzip)) as chunks:
                async for chunk in chunks:
                    await response.write(chunk)
        except S3Error:
            return aborted(call.request)
        return response

    async def _export(self, call: ControlCall, name: str) -> web.StreamResponse:
        snapshot = self._find(call, name)
        ref = (await _body_as(call, _Object)).allowed_to(call, write=True)

        async def write(progress: Progress) -> object:
            await export_to_object(self._cache, snapshot, ref, progress)
            return {"objects": progress.objects}

        return await call.stream(_with_progress(write))

    async def _diff(self, call: ControlCall, name: str) -> web.StreamResponse:
        snapshot = self._find(call, name)
        if "other" in call.query:
            newer = pages_of(self._find(call, call.query["other"]))
        else:
            origin = self._cache.buckets.get(snapshot.info.bucket).origin
            newer = current_pages(origin, snapshot.info)

        async def lines() -> AsyncGenerator[Sequence[object], None]:
            counts, progress = {"added": 0, "changed": 0, "removed": 0}, Progress()
            async with aclosing(differences(pages_of(snapshot), newer, progress)) as batches:
                async for batch in batches:
                    for each in batch:
                        counts[each.change] += 1
                    yield [*batch, {"progress": progress}]
            yield [{"result": counts}]

        return await call.stream(lines())

    async def _remove(self, call: ControlCall, name: str) -> web.Response:
        # Nobody knows a damaged snapshot's bucket, so only a key to all of them may remove it.
        if name not in self._snapshots.unreadable() or call.grant.buckets is not None:
            self._find(call, name)
        force = _flag(call, "force")
        users = await upkeep.remove(self._cache, name, call.grant.require, force=force)
        return _answer({"name": name, "released": users})

    def _find(self, call: ControlCall, name: str) -> Snapshot:
        check_name(name)
        if name in self._snapshots.unreadable() and call.grant.buckets is None:
            return self._snapshots.get(name)  # which says what is wrong with it
        snapshot = self._snapshots.all().get(name)
        if not snapshot or not call.grant.allows(snapshot.info.bucket):
            raise RequestError(404, "NoSuchSnapshot", f"There is no snapshot {name}.")
        return snapshot


async def _with_progress(
    work: Callable[[Progress], Coroutine[Any, Any, object]],
) -> AsyncGenerator[Sequence[object], None]:
    """Lines of progress, and then the result. A line that finds the client gone ends the work."""
    progress = Progress()
    task = asyncio.create_task(as_job(lambda: work(progress)))
    try:
        while not task.done():
            yield [{"progress": progress}]
            await asyncio.wait([task], timeout=_PROGRESS_SECONDS)
        yield [{"result": task.result()}]
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


async def _body_as(call: ControlCall, kind: type[T]) -> T:
    document = await call.json_object()
    try:
        msgspec.json.encode(document)
        return msgspec.convert(document, kind)
    except (msgspec.ValidationError, OverflowError, RecursionError) as error:
        raise _invalid(f"{error}.") from None
    except UnicodeError:
        raise _invalid("The request has text that is not valid Unicode.") from None


def _flag(call: ControlCall, name: str) -> bool:
    if (value := call.query.get(name, "false")) not in ("true", "false"):
        raise _invalid(f"{name} must be true or false.")
    return value == "true"


def _invalid(message: str) -> RequestError:
    return RequestError(400, "InvalidArgument", message)


def _answer(document: object, status: int = 200) -> web.Response:
    return web.json_response(body=msgspec.json.encode(document), status=status)
