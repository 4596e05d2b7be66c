"""The origin's answer on its way to the client, with our address in place of the origin's."""

import re

from aiohttp import web
from multidict import CIMultiDict

from proxy.cache.outcome import Outcome
from proxy.errors import BrokenBodyError, OriginError
from proxy.origin.protocol import Answer
from proxy.server.access.hosts import sandbox_for
from proxy.server.http.responses import aborted, xml_text

# The longest answer to a write is DeleteObjects', which repeats the keys that it was given.
_MAX_DOCUMENT_BYTES = 2**24
# What S3 sends to keep the connection alive, while it does not know the result yet.
_PROLOGUE = re.compile(rb"\s*+(<\?xml[^>]*+>)?\s*+")
_ERROR = re.compile(_PROLOGUE.pattern + rb"<Error[\s>]")
_LOCATION = re.compile(rb"(?<=<Location>)[^<]*(?=</Location>)")


async def pass_back(request: web.BaseRequest, answer: Answer) -> web.StreamResponse:
    response = _response_for(request, answer)
    await response.prepare(request)
    try:
        async for chunk in answer.body:
            await response.write(chunk)
    except OriginError:
        return aborted(request)
    return response


class Acknowledgement:
    """The answer to a write. Its document is held back until the cache has caught up."""

    def __init__(self, request: web.BaseRequest, answer: Answer) -> None:
        self._request = request
        self._answer = answer
        self._response = _response_for(request, answer)
        self._document = bytearray()
        self._is_cut_off = False

    async def receive(self) -> None:
        try:
            async for chunk in self._answer.body:
                self._document += chunk
                if len(self._document) > _MAX_DOCUMENT_BYTES:
                    raise BrokenBodyError("The origin's answer is too long.")
                if _PROLOGUE.fullmatch(self._document):
                    await self._keep_alive()
        except BrokenBodyError:
            if not self._response.prepared:
                raise
            self._is_cut_off = True

    @property
    def is_final(self) -> bool:
        """Whether the origin has done all that it is going to do."""
        status = self._answer.status
        if self._is_cut_off or self._answer.was_resent:
            return False
        if status == 200:  # S3 puts an error in a 200 if it fails after sending the status
            has_only_prologue = self._response.prepared and not self._document
            return not has_only_prologue and not _ERROR.match(self._document)
        return status < 500 or status == 501

    async def send(self) -> web.StreamResponse:
        if self._is_cut_off:
            return aborted(self._request)
        own_url = xml_text(_own_url(self._request)).encode()
        document = _LOCATION.sub(lambda _: own_url, self._document)
        if not self._response.prepared:
            self._response.content_length = len(document)
            await self._response.prepare(self._request)
        await self._response.write_eof(document)
        return self._response

    async def _keep_alive(self) -> None:
        if not self._response.prepared:
            self._response.content_length = None  # the document may change on its way
            await self._response.prepare(self._request)
        prologue, self._document = self._document, bytearray()
        await self._response.write(prologue)


def _response_for(request: web.BaseRequest, answer: Answer) -> web.StreamResponse:
    headers = CIMultiDict(answer.headers)
    headers.popall("Alt-Svc", None)
    headers.extend(sandbox_for(request.headers))
    for name in ("Location", "Content-Location"):
        if "//" in headers.get(name, ""):
            headers[name] = _own_url(request)
    headers["X-Cache"] = Outcome.BYPASS.value
    return web.StreamResponse(status=answer.status, headers=headers)


def _own_url(request: web.BaseRequest) -> str:
    return f"{request.scheme}://{request.host}{request.raw_path.partition('?')[0]}"
