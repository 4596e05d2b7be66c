"""GET and HEAD of objects, for all that the hit lane leaves to aiohttp."""

import logging
from functools import partial
from typing import cast

from aiohttp import HttpVersion10, web

from proxy.cache.cache import Cache
from proxy.errors import S3Error
from proxy.server.connection import Handler
from proxy.server.object_read import ObjectRead
from proxy.server.reply import needs_bytes, plan
from proxy.server.responses import Written, aborted
from proxy.server.wire import end_of_head

log = logging.getLogger(__name__)


async def answer_read(cache: Cache, request: web.BaseRequest, read: ObjectRead) -> Written:
    wire = cast(Handler, request.protocol).wire
    ref = read.ref
    if not read.has_body:
        description, outcome = await cache.head(ref, latest=read.latest)
        await wire.send_head(_finish(plan(read, description, outcome).head, request))
        return Written(keep_alive=request.keep_alive)

    wanted = partial(needs_bytes, read)
    with await cache.get(ref, read.byte_range, latest=read.latest, wanted=wanted) as found:
        head, span = plan(read, found.description, found.outcome)
        try:
            await wire.send(_finish(head, request), found, span)
        except S3Error as error:
            log.warning("%s/%r: cut off a response: %s", ref.bucket, ref.key, error)
            return aborted(request)
    return Written(keep_alive=request.keep_alive)


def _finish(head: bytes, request: web.BaseRequest) -> bytes:
    if not request.keep_alive:
        head += b"Connection: close\r\n"
    elif request.version == HttpVersion10:
        head += b"Connection: keep-alive\r\n"
    return head + end_of_head()
