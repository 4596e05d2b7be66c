"""Who may call AIStore's API, and which route a request is for."""

import re
import time
from collections.abc import Awaitable, Callable

from aiohttp import web

from proxy.cache.cache import Cache
from proxy.errors import S3Error
from proxy.freshness.properties import BACKEND
from proxy.jobs.jobs import Jobs
from proxy.origin.sigv4 import UNSIGNED_PAYLOAD
from proxy.server.access.claim import Message
from proxy.server.access.gate import Gate
from proxy.server.ais.call import Action, AisCall
from proxy.server.ais.errors import naming, unsupported
from proxy.server.ais.job_actions import JobActions
from proxy.server.ais.job_status import JobStatus
from proxy.server.ais.listing import Listing
from proxy.server.ais.names import BucketName
from proxy.server.ais.properties import BucketProperties, cluster_config
from proxy.server.ais.reads import read_object
from proxy.server.ais.writes import delete_object, put_object
from proxy.server.http.target import AIS_PREFIX, check_key_length, decode, snapshot_in
from proxy.server.relay.upload import invite_body

_CLUSTER_PATH = f"{AIS_PREFIX}/cluster"
_BATCH_PATH = re.compile(f"{AIS_PREFIX}/ml/moss(?:/([^/]*))?")
_BUCKET_PATH = re.compile(f"{AIS_PREFIX}/buckets/([^/]+)()")
_OBJECT_PATH = re.compile(f"{AIS_PREFIX}/objects/([^/]+)/(.+)")
_OBJECT_ROUTES = {
    "GET": read_object,
    "HEAD": read_object,
    "PUT": put_object,
    "DELETE": delete_object,
}
# Each of these headers asks for something, and none is heeded.
_OPTION_HEADERS = ("ais-", "x-amz-")

# Takes the call, and the bucket that its path names, if any.
_BatchRoute = Callable[[AisCall, str], Awaitable[web.StreamResponse]]


class AisApi:
    def __init__(self, cache: Cache, jobs: Jobs, gate: Gate, batches: _BatchRoute) -> None:
        self._cache = cache
        self._gate = gate
        self._status = JobStatus(jobs)
        self._batches = batches
        self._properties = BucketProperties(cache.buckets)
        self._actions: dict[tuple[str, str], Action] = {
            ("GET", "list"): Listing(cache).page,
            **self._properties.actions,
            **JobActions(jobs, cache.buckets, cache.store.volume.snapshots).actions,
        }

    async def handle(
        self, request: web.BaseRequest, message: Message, connection: bytes
    ) -> web.StreamResponse:
        grant = self._gate.admit_bearer(message, time.time())
        query, headers = dict(message.query), dict(message.headers)
        snapshot, path = snapshot_in(message.path)
        call = AisCall(
            request, query, grant, UNSIGNED_PAYLOAD, headers, connection, snapshot=snapshot
        )
        for header in headers:
            if header.startswith(_OPTION_HEADERS):
                raise unsupported(f"the header {header!r} in AIStore's API")
        if path == _CLUSTER_PATH:
            if (message.method, query.get("what")) == ("GET", "cluster_config"):
                return cluster_config(call)
            return await self._status.handle(call)
        if match := _BATCH_PATH.fullmatch(path):
            return await self._batches(call, decode(match[1] or ""))
        match = _OBJECT_PATH.fullmatch(path) or _BUCKET_PATH.fullmatch(path)
        if not match:
            raise unsupported(f"{message.method} {message.path!r}")
        name = BucketName(decode(match[1]), query.get("provider", ""), query.get("namespace"))
        url, key = name.url, decode(match[2])
        check_key_length(key)
        try:
            return await (self._object(call, name, key) if key else self._bucket(call, name))
        except S3Error as error:
            raise naming(error, url, key) from error

    async def _object(self, call: AisCall, name: BucketName, key: str) -> web.StreamResponse:
        method = call.request.method
        if method not in _OBJECT_ROUTES:
            raise unsupported(f"{method} on an object")
        call = call.about(name.among(self._cache.buckets), key)
        return await _OBJECT_ROUTES[method](self._cache, call)

    async def _bucket(self, call: AisCall, name: BucketName) -> web.StreamResponse:
        method, buckets = call.request.method, self._cache.buckets
        if method == "HEAD":
            return await self._properties.show(call.about(name.among(buckets)))
        invite_body(call.request)
        body = await call.json_object()
        action, value = str(body.get("action")), body.get("value")
        if (method, action) not in self._actions:
            raise unsupported(f"the action {action!r} with {method}")
        sets_backend = method == "PATCH" and isinstance(value, dict) and BACKEND in value
        bucket = name.as_local() if sets_backend else name.among(buckets)
        return await self._actions[method, action](call.about(bucket), value)
