"""A PUT or DELETE of an object, made at the origin with the cache kept in step."""

import html
import re

from aiohttp import web
from multidict import CIMultiDict

from proxy.cache.cache import Cache
from proxy.cache.writes import PendingWrite
from proxy.errors import OriginError, RequestError
from proxy.jobs import upload as origin_write
from proxy.origin.facade.bodies import BLOCK_BYTES, in_blocks, stream_of
from proxy.origin.protocol import MAX_PARTS, Answer, Call, ObjectRef, Origin
from proxy.server.ais.call import AisCall
from proxy.server.ais.errors import unsupported
from proxy.server.http.target import Target
from proxy.server.relay.upload import Upload, invite_body

_REDIRECTED = "with-body"
_MAX_ERROR_BYTES = 2**16
_ERROR_PART = re.compile("<(Code|Message)>([^<]*)<")


async def put_object(cache: Cache, call: AisCall) -> web.StreamResponse:
    call.accept(_REDIRECTED)
    call.grant.require(call.bucket, call.key, write=True)
    if _expects_redirect(call):
        return _redirect(call.request)
    invite_body(call.request)
    upload = Upload(call.request, Target(call.bucket, call.key, {}, latest=False), None)
    await upload.read_ahead()
    # The client's headers stay behind: the SDK calls every body JSON.
    upload.headers = CIMultiDict({"Content-Type": "application/octet-stream"})
    if via := call.headers.get("via"):
        upload.headers["Via"] = via
    if upload.length is None:
        await _put_unmeasured(cache, call, upload)
        return web.Response()
    upload.headers["Content-Length"] = str(upload.length)
    origin = cache.buckets.get(call.bucket).origin
    async with cache.writing(
        call.bucket, [call.key], payload_length=upload.length, snapshot=call.snapshot
    ) as write:
        await _send(origin, call, upload, write)
    return web.Response()


async def delete_object(cache: Cache, call: AisCall) -> web.StreamResponse:
    call.accept()
    call.grant.require(call.bucket, call.key, write=True)
    if call.request.body_exists:
        # Go's clients evict one object this way, and must not find it deleted.
        raise unsupported("an action in the DELETE of one object")
    await origin_write.Upload(cache, ObjectRef(call.bucket, call.key), call.snapshot).delete()
    return web.Response()


def _expects_redirect(call: AisCall) -> bool:
    """Over HTTPS the SDK first sends a PUT's head alone, to learn which node wants the body."""
    return call.request.secure and not call.request.keep_alive and _REDIRECTED not in call.query


def _redirect(request: web.BaseRequest) -> web.Response:
    separator = "&" if "?" in request.raw_path else "?"
    location = f"https://{request.host}{request.raw_path}{separator}{_REDIRECTED}=true"
    return web.Response(status=307, headers={"Location": location})


async def _put_unmeasured(cache: Cache, call: AisCall, upload: Upload) -> None:
    """The `ais` command states no length, and S3 wants one. So a long body goes in parts."""
    writer = origin_write.Upload(cache, ObjectRef(call.bucket, call.key), call.snapshot)
    headers, body = list(upload.headers.items()), await upload.body(None)
    blocks = in_blocks(stream_of(body) if isinstance(body, bytes) else body)
    block, is_last = await anext(blocks)
    if is_last:
        await writer.put(headers, block)
        return
    async with writer.in_parts(headers):
        for number in range(1, MAX_PARTS + 1):
            await writer.put_part(number, [], block)
            if is_last:
                return
            block, is_last = await anext(blocks)
        most = MAX_PARTS * BLOCK_BYTES
        raise RequestError(400, "EntityTooLarge", f"A put of over {most} bytes needs a length.")


async def _send(origin: Origin, call: AisCall, upload: Upload, write: PendingWrite) -> None:
    with upload.sending(write):
        body = await upload.body(write.observer)
        put = Call("PUT", call.bucket, call.key, (), list(upload.headers.items()), body)
        async with origin.relay(put) as answer:
            failure = await _failure_in(answer)
    if answer.status < 500 and not answer.was_resent:
        write.settle(None if failure else answer.headers)
    if failure:
        raise failure


async def _failure_in(answer: Answer) -> OriginError | None:
    document = bytearray()
    async for chunk in answer.body:
        document += chunk
        if len(document) > _MAX_ERROR_BYTES:
            break
    if answer.status < 300:
        return None
    parts = dict(_ERROR_PART.findall(document.decode(errors="replace")))
    message = html.unescape(parts.get("Message", f"The origin answered {answer.status}."))
    return OriginError(answer.status, parts.get("Code", "OriginError"), message)
