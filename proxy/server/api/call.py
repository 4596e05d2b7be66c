"""What a control route is given, and the ways it has of reading a body and of answering."""

import json
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import aclosing
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

import msgspec
from aiohttp import web

from proxy.errors import RequestError, S3Error
from proxy.origin.sigv4 import UNSIGNED_PAYLOAD
from proxy.server.access.grant import Grant

_MAX_JSON_BYTES = 2**20
_encode_lines = msgspec.json.Encoder().encode_lines


@dataclass(frozen=True, slots=True)
class ControlCall:
    """A request that has been let in."""

    request: web.BaseRequest
    query: Mapping[str, str]
    grant: Grant
    payload_hash: str

    async def body(self) -> AsyncIterator[bytes]:
        """Act on none of it before its end, which is where a forged one raises `RequestError`."""
        digest = sha256()
        async for chunk in self.request.content.iter_any():
            digest.update(chunk)
            yield chunk
        if self.payload_hash not in (UNSIGNED_PAYLOAD, digest.hexdigest()):
            text = "The body does not have the hash that was signed."
            raise RequestError(400, "XAmzContentSHA256Mismatch", text)

    async def json_object(self) -> dict[str, Any]:
        text = bytearray()
        async for chunk in self.body():
            text += chunk
            if len(text) > _MAX_JSON_BYTES:
                message = f"A JSON body can have up to {_MAX_JSON_BYTES} bytes."
                raise RequestError(413, "EntityTooLarge", message)
        try:
            document = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise RequestError(400, "MalformedJSON", f"The body is not JSON: {error}") from None
        if not isinstance(document, dict):
            raise RequestError(400, "MalformedJSON", "The body must be a JSON object.")
        return document

    async def stream(self, batches: AsyncGenerator[Sequence[object], None]) -> web.StreamResponse:
        """Answer with a line of JSON for each item. A failure after the first batch is a line."""
        response = web.StreamResponse(headers={"Content-Type": "application/x-ndjson"})
        async with aclosing(batches):
            first = await anext(batches, None) or ()
            await response.prepare(self.request)
            try:
                await response.write(_encode_lines(first))
                async for batch in batches:
                    await response.write(_encode_lines(batch))
            except S3Error as error:
                failure = {"error": {"code": error.code, "message": error.message}}
                await response.write(_encode_lines([failure]))
        return response


# Takes the call, and then the groups of its path's pattern, decoded.
Route = Callable[..., Awaitable[web.StreamResponse]]
# By the path's pattern, then by method. A group named `bucket` is checked against the grant.
Routes = dict[str, dict[str, Route]]

BUCKET_PATH = "/_/api/buckets/(?P<bucket>[^/]+)"
