"""Writing one object at an origin, in S3's terms, with the cache kept in step."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterable, AsyncIterator, Sequence
from typing import NamedTuple
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from proxy.cache.cache import Cache
from proxy.cache.snapshots.relay import refuse_keys
from proxy.cache.writes import PendingWrite
from proxy.errors import OriginError
from proxy.origin.protocol import Call, Headers, ObjectRef

log = logging.getLogger(__name__)

_MAX_ANSWER_BYTES = 2**20
_ABORT_SECONDS = 10.0

Body = bytes | AsyncIterable[bytes]


class Receipt(NamedTuple):
    etag: str
    upload_id: str


class Upload:
    """Its methods raise `OriginError`."""

    def __init__(self, cache: Cache, ref: ObjectRef, snapshot: str = "") -> None:
        refuse_keys(cache.views.get(ref.bucket, snapshot).snapshot, [ref.key])
        self._snapshot = snapshot
        self._cache = cache
        self._ref = ref
        self._origin = cache.buckets.get(ref.bucket).origin
        self._id = ""
        self._etags: dict[int, str] = {}

    async def put(self, headers: Headers, body: Body = b"") -> Receipt:
        return await self._change(self._call("PUT", (), headers, body))

    async def delete(self) -> None:
        await self._change(self._call("DELETE"))

    @contextlib.asynccontextmanager
    async def in_parts(self, headers: Headers) -> AsyncIterator[None]:
        """The object is made of the parts put meanwhile. If anything fails, they are discarded."""
        self._id = (await self._send(self._call("POST", [("uploads", "")], headers))).upload_id
        if not self._id:
            raise OriginError(502, "BadGateway", "The origin gave the upload no id.")
        try:
            yield
            parts = "".join(
                f"<Part><PartNumber>{number}</PartNumber><ETag>{escape(etag)}</ETag></Part>"
                for number, etag in sorted(self._etags.items())
            )
            body = f"<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>".encode()
            kind = [("Content-Type", "application/xml")]
            await self._change(self._call("POST", [("uploadId", self._id)], kind, body))
        except BaseException:
            await self._abort()
            raise

    async def put_part(self, number: int, headers: Headers, body: Body = b"") -> None:
        query = [("partNumber", str(number)), ("uploadId", self._id)]
        self._etags[number] = (await self._send(self._call("PUT", query, headers, body))).etag

    async def _abort(self) -> None:
        try:
            async with asyncio.timeout(_ABORT_SECONDS):
                await self._send(self._call("DELETE", [("uploadId", self._id)]))
        except (OriginError, TimeoutError) as error:
            bucket, key, _ = self._ref
            log.warning("%s/%r: an unfinished upload could not be aborted: %r", bucket, key, error)

    def _call(
        self,
        method: str,
        query: Sequence[tuple[str, str]] = (),
        headers: Headers = (),
        body: Body = b"",
    ) -> Call:
        return Call(method, self._ref.bucket, self._ref.key, query, headers, body)

    async def _change(self, call: Call) -> Receipt:
        async with self._cache.writing(call.bucket, [call.key], snapshot=self._snapshot) as write:
            return await self._send(call, write)

    async def _send(self, call: Call, write: PendingWrite | None = None) -> Receipt:
        async with self._origin.relay(call) as answer:
            text = bytearray()
            async for chunk in answer.body:
                text += chunk
                if len(text) > _MAX_ANSWER_BYTES:
                    raise OriginError(502, "BadGateway", "The origin's answer is too long.")
        document, status = _parse(bytes(text)), answer.status
        headers = {name.lower(): value for name, value in answer.headers}
        etag = document.findtext("{*}ETag") or headers.get("etag", "")
        receipt = Receipt(etag, document.findtext("{*}UploadId", ""))
        code = document.findtext("{*}Code")
        # A copy can fail after its status has gone out: it then ends in an error, or in nothing.
        if status == 200 and call.method != "DELETE" and (code or not any(receipt)):
            status = 502
        if write and status < 500 and not answer.was_resent:
            write.settle()
        if status >= 300:
            message = document.findtext("{*}Message") or f"The origin answered {answer.status}."
            raise OriginError(status, code or "OriginError", message)
        return receipt


def _parse(text: bytes) -> ElementTree.Element:
    if b"<!DOCTYPE" not in text:  # a gateway's page, or entities to expand
        with contextlib.suppress(ElementTree.ParseError, ValueError, LookupError):
            return ElementTree.fromstring(text.lstrip())
    return ElementTree.Element("Nothing")
