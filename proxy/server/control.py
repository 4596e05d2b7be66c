"""The proxy's own routes, under `/_/`. They speak JSON."""

import json
import re
import time
from collections.abc import Awaitable, Callable
from hashlib import sha256
from typing import Any

from aiohttp import web

from proxy.cache.cache import Cache
from proxy.errors import OriginError, RequestError
from proxy.freshness.properties import VERSIONING_ENABLED, PropertyError
from proxy.origin.sigv4 import UNSIGNED_PAYLOAD
from proxy.server.access.claim import Message
from proxy.server.access.gate import Gate
from proxy.server.access.grant import Grant
from proxy.server.target import check_bucket_name, decode

Route = Callable[..., Awaitable[web.StreamResponse]]

_HEALTH = "/_/health"


class Control:
    def __init__(self, cache: Cache, gate: Gate) -> None:
        self._cache = cache
        self._gate = gate
        self._routes: dict[str, dict[str, Route]] = {
            _HEALTH: {"GET": self._health, "HEAD": self._health},
            "/_/api/buckets/(?P<bucket>[^/]+)/props": {
                "GET": self._show_properties,
                "PATCH": self._set_properties,
                "DELETE": self._reset_properties,
            },
        }

    async def handle(self, request: web.BaseRequest, message: Message) -> web.StreamResponse:
        """A route's `bucket` group, if it has one, must name a bucket that the client may use."""
        path = message.path
        grant = None if path == _HEALTH else await self._admit(request, message)
        for pattern, methods in self._routes.items():
            if match := re.fullmatch(pattern, path):
                if request.method not in methods:
                    raise RequestError(405, "MethodNotAllowed", f"Use {' or '.join(methods)}.")
                if grant and (bucket := decode(match.groupdict().get("bucket", ""))):
                    check_bucket_name(bucket)
                    grant.require(bucket)
                return await methods[request.method](request, *map(decode, match.groups()))
        raise RequestError(404, "NotFound", "There is no such route.")

    async def _admit(self, request: web.BaseRequest, message: Message) -> Grant:
        grant, payload_hash, _ = self._gate.admit(message, time.time())
        grant.require_admin()
        if message.headers.get("expect", "").lower() == "100-continue":
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        if payload_hash not in (UNSIGNED_PAYLOAD, sha256(await request.read()).hexdigest()):
            text = "The body does not have the hash that was signed."
            raise RequestError(400, "XAmzContentSHA256Mismatch", text)
        return grant

    async def _health(self, request: web.BaseRequest) -> web.Response:
        # 200 either way: a degraded proxy still serves, and a restart would not mend its disk.
        degraded = self._cache.store.health.degraded
        return web.json_response({"status": "degraded" if degraded else "ok"})

    async def _show_properties(self, request: web.BaseRequest, name: str) -> web.Response:
        buckets = self._cache.buckets
        try:
            versioned = await buckets.get(name).origin.keeps_versions(name)
        except OriginError:
            versioned = None
        properties = {VERSIONING_ENABLED: "unknown" if versioned is None else versioned}
        return web.json_response(
            {
                "bucket": name,
                "props": properties | buckets.get(name).properties.by_name(),
                "set_at_run_time": sorted(buckets.set_at_run_time(name)),
            }
        )

    async def _set_properties(self, request: web.BaseRequest, name: str) -> web.Response:
        try:
            await self._cache.buckets.set_properties(name, await _json_object(request))
        except PropertyError as error:
            raise RequestError(400, "InvalidProperty", str(error)) from None
        return await self._show_properties(request, name)

    async def _reset_properties(self, request: web.BaseRequest, name: str) -> web.Response:
        await self._cache.buckets.reset_properties(name)
        return await self._show_properties(request, name)


async def _json_object(request: web.BaseRequest) -> dict[str, Any]:
    try:
        document = json.loads(await request.read())
    except (ValueError, RecursionError) as error:
        raise RequestError(400, "MalformedJSON", f"The body is not JSON: {error}") from None
    if not isinstance(document, dict):
        raise RequestError(400, "MalformedJSON", "The body must be a JSON object.")
    return document
