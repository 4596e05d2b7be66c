"""Where each request that reaches aiohttp goes, and how its failure is told."""

import logging
from typing import cast

from aiohttp import HttpVersion10, web

from proxy.cache.cache import Cache
from proxy.errors import RequestError, S3Error
from proxy.server.connection import Handler
from proxy.server.control import Control
from proxy.server.object_read import parse_read
from proxy.server.reads import answer_read
from proxy.server.relay.handler import relay
from proxy.server.responses import Written, aborted, json_error, xml_error
from proxy.server.target import is_own_route, parse_target

log = logging.getLogger(__name__)


class Router:
    def __init__(self, cache: Cache, via: str) -> None:
        self._cache = cache
        self._via = via
        self._control = Control(cache)

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        is_own = is_own_route(request.raw_path)
        try:
            return await (self._control.handle(request) if is_own else self._s3(request))
        except S3Error as error:
            return json_error(error) if is_own else xml_error(error)
        except ConnectionError:
            return aborted(request)

    async def _s3(self, request: web.BaseRequest) -> web.StreamResponse:
        headers = _by_lower_name(request)
        if self._via in headers.get("via", ""):
            log.error("the origin is this proxy itself, or leads back to it")
            message = "The request has looped: warmget's origin points back at warmget itself."
            raise RequestError(508, "LoopDetected", message)
        target = parse_target(request.raw_path)
        if read := parse_read(request.method, target, headers):
            wire = cast(Handler, request.protocol).wire
            await answer_read(self._cache, wire, read, _connection_header(request))
            return Written(keep_alive=request.keep_alive)
        return await relay(self._cache, request, target, None)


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
