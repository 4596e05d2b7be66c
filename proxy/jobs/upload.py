"""Writing one object at an origin, in S3's terms, with the cache kept in step."""

import asyncio
import base64
import contextlib
import logging
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from proxy.cache.cache import Cache
from proxy.cache.snapshots.relay import refuse_keys
from proxy.cache.writes import PendingWrite
from proxy.errors import OriginError
from proxy.origin.digests import hasher
from proxy.origin.http.pool import ExchangeError
from proxy.origin.protocol import Call, Headers, ObjectRef
from proxy.origin.retry_policy import Retries

log = logging.getLogger(__name__)

_MAX_ANSWER_BYTES = 2**20
_ABORT_SECONDS = 10.0

# A stream can be sent only once. A function gives the same stream anew for each attempt.
Body = bytes | AsyncIterable[bytes] | Callable[[], AsyncIterable[bytes]]


class Receipt(NamedTuple):
    etag: str
    upload_id: str


class _RetriedError(OriginError):
    """The origin's client has spent the retries on this request already."""


class Upload:
    """Its methods raise `OriginError`, once the origin's retry policy has given up."""

    def __init__(self, cache: Cache, ref: ObjectRef, snapshot: str = "") -> None:
        refuse_keys(cache.views.get(ref.bucket, snapshot).snapshot, [ref.key])
        self._snapshot = snapshot
        self._cache = cache
        self._ref = ref
        self._origin = cache.buckets.get(ref.bucket).origin
        self._policy = cache.buckets.get(ref.bucket).retry_policy
        # A bucket with Object Lock demands a checksum. That takes a second pass over the bytes, so
        # it is sent only once the origin has asked. Every S3 takes MD5, but not a trailer.
        self.sends_md5 = False
        self._id = ""
        self._etags: dict[int, str] = {}

    async def put(self, headers: Headers, body: Body = b"") -> Receipt:
        return await self._change(self._call("PUT", (), headers), body)

    async def delete(self) -> None:
        await self._change(self._call("DELETE"))

    @contextlib.asynccontextmanager
    async def in_parts(self, headers: Headers) -> AsyncIterator[None]:
        """The object is made of the parts put meanwhile. If anything fails, they are discarded."""
        self._id = (await self._request(self._call("POST", [("uploads", "")], headers))).upload_id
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
            await self._change(self._call("POST", [("uploadId", self._id)], kind), body)
        except BaseException:
            await self._abort()
            raise

    async def put_part(self, number: int, headers: Headers, body: Body = b"") -> None:
        query = [("partNumber", str(number)), ("uploadId", self._id)]
        self._etags[number] = (await self._request(self._call("PUT", query, headers), body)).etag

    async def _abort(self) -> None:
        try:
            async with asyncio.timeout(_ABORT_SECONDS):
                await self._request(self._call("DELETE", [("uploadId", self._id)]))
        except (OriginError, TimeoutError) as error:
            bucket, key, _ = self._ref
            log.warning("%s/%r: an unfinished upload could not be aborted: %r", bucket, key, error)

    def _call(
        self, method: str, query: Sequence[tuple[str, str]] = (), headers: Headers = ()
    ) -> Call:
        return Call(method, self._ref.bucket, self._ref.key, query, headers)

    async def _change(self, call: Call, body: Body = b"") -> Receipt:
        return await self._request(call, body, changes=True)

    async def _request(self, call: Call, body: Body = b"", *, changes: bool = False) -> Receipt:
        send = self._send_fenced if changes else self._send
        if isinstance(body, AsyncIterable):
            return await send(replace(call, body=body))
        return await self._policy.outlast(partial(self._persist, send, call, body))

    async def _persist(
        self,
        send: Callable[[Call], Awaitable[Receipt]],
        call: Call,
        body: bytes | Callable[[], AsyncIterable[bytes]],
    ) -> Receipt:
        """Retry what the origin's client cannot: a POST, a stream, and a failure inside a 200."""
        retries = Retries(self._policy)
        is_retried_below = call.method != "POST" and isinstance(body, bytes)
        has_payload = call.method == "PUT" and not _is_copy(call)
        while True:
            has_md5 = self.sends_md5 and has_payload
            headers = [*call.headers, await _md5_of(body)] if has_md5 else call.headers
            try:
                return await send(
                    replace(call, headers=headers, body=body if isinstance(body, bytes) else body())
                )
            except OriginError as error:
                if _demands_md5(error) and has_payload and not has_md5:
                    self.sends_md5 = True
                    continue
                is_spent = isinstance(error, _RetriedError) or (
                    is_retried_below and isinstance(error, ExchangeError)
                )
                if is_spent or not retries.allow(error):
                    raise
            await retries.pause()

    async def _send_fenced(self, call: Call) -> Receipt:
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
            status = 503 if code == "SlowDown" else 502
        if write and status < 500 and not answer.was_resent:
            write.settle()
        if status >= 300:
            message = document.findtext("{*}Message") or f"The origin answered {answer.status}."
            kind = _RetriedError if answer.was_resent and answer.status >= 300 else OriginError
            pause = (
                {"Retry-After": headers["retry-after"]}
                if headers.get("retry-after", "").isdecimal()
                else None
            )
            error = kind(status, code or "OriginError", message, headers=pause)
            if answer.status == 200:
                self._policy.note_failure(error)  # the origin's client took it for a success
            raise error
        return receipt


def _is_copy(call: Call) -> bool:
    return any(name == "x-amz-copy-source" for name, _ in call.headers)


def _demands_md5(error: OriginError) -> bool:
    """S3 says so in the message of an InvalidRequest. MinIO has a code for it."""
    is_named = error.code == "MissingContentMD5" or "content-md5" in error.message.lower()
    return error.status == 400 and is_named


async def _md5_of(body: bytes | Callable[[], AsyncIterable[bytes]]) -> tuple[str, str]:
    md5 = hasher("md5")
    if isinstance(body, bytes):
        md5.update(body)
    else:
        async for chunk in body():
            await asyncio.to_thread(md5.update, chunk)
    return "Content-MD5", base64.b64encode(md5.digest()).decode()


def _parse(text: bytes) -> ElementTree.Element:
    if b"<!DOCTYPE" not in text:  # a gateway's page, or entities to expand
        with contextlib.suppress(ElementTree.ParseError, ValueError, LookupError):
            return ElementTree.fromstring(text.lstrip())
    return ElementTree.Element("Nothing")
