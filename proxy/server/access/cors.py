"""Which web pages may read an answer. The bucket's CORS rules say, so the origin is asked.

This is for a server with client keys. One without them refuses other sites' pages outright.
"""

import logging

from aiohttp import web

from proxy.errors import OriginError, RequestError, S3Error
from proxy.origin.protocol import Answer, Call, Headers, Origin
from proxy.server.access.claim import Message
from proxy.server.http.target import Target

log = logging.getLogger(__name__)

_PREFLIGHT_HEADERS = ("origin", "access-control-request-method", "access-control-request-headers")


def is_preflight(message: Message) -> bool:
    asks = "origin" in message.headers and "access-control-request-method" in message.headers
    return message.method == "OPTIONS" and asks


async def answer_preflight(origin: Origin, message: Message, target: Target) -> web.Response:
    """Browsers never sign a preflight, so only its CORS headers are passed on, each way."""
    asked = [pair for pair in message.headers.items() if pair[0] in _PREFLIGHT_HEADERS]
    async with origin.relay(Call("OPTIONS", target.bucket, target.key, (), asked)) as answer:
        if answer.status < 300:
            return web.Response(status=answer.status, headers=_verdict(answer))
    if answer.status >= 500 and answer.status != 501:
        raise OriginError(502, "BadGateway", f"The origin answered {answer.status}.")
    raise RequestError(403, "AccessForbidden", "The bucket's CORS rules do not allow this request.")


async def headers_for_read(origin: Origin, message: Message, target: Target) -> Headers:
    """The CORS headers that the origin gives this read, learnt by asking for one byte.

    They are not stored with the object, since they depend on the page and on rules that change.
    """
    asked = [("Origin", message.headers["origin"]), ("Range", "bytes=0-0")]
    call = Call(message.method, target.bucket, target.key, (), asked)
    try:
        async with origin.relay(call) as answer:
            return _verdict(answer)
    except S3Error as error:
        log.warning("answering without CORS headers, since the origin gave none: %s", error)
        return []


def _verdict(answer: Answer) -> Headers:
    return [
        (name, value)
        for name, value in answer.headers
        if name.lower() == "vary" or name.lower().startswith("access-control-")
    ]
