"""Where each request that reaches aiohttp goes, and how its failure is reported."""

import logging
import time
from typing import cast

from aiohttp import HttpVersion10, web

from proxy.cache.cache import Cache
from proxy.errors import RequestError, S3Error
from proxy.jobs.jobs import Jobs
from proxy.server.access import cors
from proxy.server.access.claim import Message
from proxy.server.access.gate import Gate
from proxy.server.access.hosts import sandbox_for
from proxy.server.access.operations import authorise, lists_buckets
from proxy.server.ais.api import AisApi
from proxy.server.ais.errors import ais_error
from proxy.server.batch.reply import Batches
from proxy.server.control import Control
from proxy.server.http.handler import Handler
from proxy.server.http.limits import MAX_HEAD_BYTES, head_too_large
from proxy.server.http.responses import Written, aborted, json_error, xml_error
from proxy.server.http.target import Target, is_ais_route, is_own_route, parse_query, parse_target
from proxy.server.origin_limits import Quota
from proxy.server.relay.effects import MAX_DELETE_BYTES
from proxy.server.relay.handler import relay
from proxy.server.s3.bucket_list import list_allowed_buckets
from proxy.server.s3.object_read import parse_read
from proxy.server.s3.reads import answer_read
from proxy.server.status.page import StatusPage
from proxy.store.model.description import header_lines

log = logging.getLogger(__name__)

_PAYER = "x-amz-request-payer"
# The most of a body that is in memory: the start that is read ahead, and the buffers around it.
_UPLOAD_BYTES = 2**21


class Router:
    def __init__(
        self, cache: Cache, jobs: Jobs, page: StatusPage, gate: Gate, via: str, memory: Quota
    ) -> None:
        self._memory = memory
        self._cache = cache
        self._gate = gate
        self._via = via
        self._control = Control(cache, jobs, page, gate)
        self._ais = AisApi(cache, jobs, gate, Batches(cache).handle)

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        headers = _by_lower_name(request)
        host_bucket = self._gate.hosts.bucket_in(headers.get("host", ""))
        is_own = not host_bucket and is_own_route(request.raw_path)
        is_ais = not host_bucket and is_ais_route(request.raw_path)
        path, _, query = request.raw_path.partition("?")
        try:
            _refuse_long_head(request)
            message = Message(request.method, path, parse_query(query), headers)
            if is_own:
                return await self._control.handle(request, message)
            self._refuse_loop(message)
            if is_ais:
                with self._memory.holding(_weight_of_body(request, _UPLOAD_BYTES)):
                    return await self._ais.handle(request, message, _own_headers(request))
            return await self._s3(request, message, parse_target(request.raw_path, host_bucket))
        except S3Error as error:
            response = (json_error if is_own else ais_error if is_ais else xml_error)(error)
            # The client may now send its body or not, so we could not tell where the next begins.
            if "expect" in headers or not request.content.is_eof():
                response.force_close()
            return response
        except ConnectionError:
            return aborted(request)

    async def _s3(
        self, request: web.BaseRequest, message: Message, target: Target
    ) -> web.StreamResponse:
        has_keys = self._gate.keyring is not None
        if has_keys and target.bucket and cors.is_preflight(message):
            self._gate.admit_preflight(target.bucket, target.key)
            origin = self._cache.buckets.get(target.bucket).origin
            return await cors.answer_preflight(origin, message, target)
        grant, _, chunks = self._gate.admit(message, time.time())
        authorise(grant, message.method, target, message.query, request.headers.items())
        headers = message.headers
        if _PAYER in headers and self._cache.buckets.is_paid_for(target.bucket):
            # We send it ourselves, so it is no reason to relay the read.
            headers = {name: value for name, value in headers.items() if name != _PAYER}
        if read := parse_read(message.method, target, headers):
            wire = cast(Handler, request.protocol).wire
            lines = _own_headers(request)
            if has_keys and "origin" in message.headers:
                origin = self._cache.buckets.get(target.bucket).origin
                lines += header_lines(await cors.headers_for_read(origin, message, target))
            await answer_read(self._cache, wire, read, lines)
            return Written(keep_alive=request.keep_alive)
        if grant.buckets is not None and lists_buckets(message.method, target):
            origin = self._cache.buckets.get(target.bucket).origin
            return await list_allowed_buckets(origin, target, grant.buckets)
        most = MAX_DELETE_BYTES if "delete" in target.query else _UPLOAD_BYTES
        with self._memory.holding(_weight_of_body(request, most)):
            return await relay(self._cache, request, target, chunks)

    def _refuse_loop(self, message: Message) -> None:
        if self._via in message.headers.get("via", ""):
            log.error("the origin is this proxy itself, or leads back to it")
            text = "The request has looped: warmget's origin points back at warmget itself."
            raise RequestError(508, "LoopDetected", text)


def _refuse_long_head(request: web.BaseRequest) -> None:
    lines = sum(len(name) + len(value) + len(": \r\n") for name, value in request.raw_headers)
    if len(request.raw_path) + lines > MAX_HEAD_BYTES:
        raise head_too_large()


def _weight_of_body(request: web.BaseRequest, most: int) -> int:
    """The body counts twice, because it is copied on its way to the origin."""
    return 2 * min(request.content_length or most, most) if request.body_exists else 0


def _own_headers(request: web.BaseRequest) -> bytes:
    return _connection_header(request) + header_lines(sandbox_for(request.headers))


def _connection_header(request: web.BaseRequest) -> bytes:
    if not request.keep_alive:
        return b"Connection: close\r\n"
    return b"Connection: keep-alive\r\n" if request.version == HttpVersion10 else b""


def _by_lower_name(request: web.BaseRequest) -> dict[str, str]:
    headers: dict[str, str] = {}
    for name, value in request.headers.items():
        name, value = name.lower(), value.strip(" \t")
        headers[name] = f"{headers[name]},{value}" if name in headers else value
    return headers
