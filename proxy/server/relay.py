"""Passing on to the origin whatever the cache does not answer."""

from aiohttp import web
from multidict import CIMultiDict

from proxy.cache.outcome import Outcome
from proxy.errors import OriginError
from proxy.freshness.latest import QUERY_NAMES, wants_latest
from proxy.origin.protocol import Answer, Call, Origin
from proxy.server.object_read import SIGNATURE_PARAMETERS
from proxy.server.responses import aborted
from proxy.server.target import Target, parse_query


async def relay_read(
    origin: Origin, request: web.BaseRequest, target: Target
) -> web.StreamResponse:
    headers = CIMultiDict(request.headers)
    if wants_latest(target.query, "") or target.latest:
        headers["Cache-Control"] = "no-cache"
    query = [
        (name, value)
        for name, value in parse_query(request.raw_path.partition("?")[2])
        if name not in QUERY_NAMES and name.lower() not in SIGNATURE_PARAMETERS
    ]
    call = Call(request.method, target.bucket, target.key, query, list(headers.items()))
    async with origin.relay(call) as answer:
        return await _pass_back(request, answer)


async def _pass_back(request: web.BaseRequest, answer: Answer) -> web.StreamResponse:
    response = web.StreamResponse(status=answer.status, headers=CIMultiDict(answer.headers))
    response.headers["X-Cache"] = Outcome.BYPASS.value
    await response.prepare(request)
    try:
        async for chunk in answer.body:
            await response.write(chunk)
    except OriginError:
        return aborted(request)
    return response
