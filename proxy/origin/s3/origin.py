"""The `Origin` protocol over S3's API."""

import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from proxy.config.settings import OriginSettings
from proxy.errors import ObjectChangedError, OriginError
from proxy.origin.protocol import (
    Answer,
    Call,
    Download,
    ListingPage,
    ObjectInfo,
    ObjectRef,
    PageQuery,
    Pages,
)
from proxy.origin.ranges import ByteRange
from proxy.origin.retry_policy import RetryPolicy
from proxy.origin.s3.aws.config import follow_aws_config
from proxy.origin.s3.client import Client
from proxy.origin.s3.download import S3Download, stated_size
from proxy.origin.s3.headers import end_to_end, strong_etag
from proxy.origin.s3.inventory import fetch_page
from proxy.origin.s3.listing import Listing
from proxy.origin.s3.recent import RecentBuckets
from proxy.origin.s3.reply import Reply
from proxy.origin.s3.request import Request
from proxy.origin.sigv4 import encode_component

log = logging.getLogger(__name__)

_NO_CACHE = ("Cache-Control", "no-cache")
_CHECKSUM_MODE = ("x-amz-checksum-mode", "ENABLED")
# How long to do without a bucket's checksums before seeing whether KMS now allows them.
_CHECKSUM_PAUSE = 3600.0


class S3Origin:
    """Make it inside the running loop. `via` is this proxy's name in the Via header."""

    def __init__(
        self,
        settings: OriginSettings,
        via: str,
        client: Client | None = None,
        policy: RetryPolicy | None = None,
    ) -> None:
        if client is None:
            settings, style = follow_aws_config(settings)
            client = Client(settings, via, policy, style)
        self._client = client
        self._asks_for_checksums = settings.checksum_mode
        self._accept_encoding = "identity"
        self._via = ("Via", self._client.via)
        self._no_checksums_until: RecentBuckets[float] = RecentBuckets()

    def source(self, bucket: str) -> str:
        return f"s3:{self._client.endpoint.name}/{bucket}"

    async def head(self, ref: ObjectRef, *, fresh: bool = False) -> ObjectInfo:
        return await self._head(ref, None, fresh)

    async def get(
        self,
        ref: ObjectRef,
        byte_range: ByteRange | None = None,
        *,
        pin: str | None = None,
        fresh: bool = False,
    ) -> Download:
        reply = await self._read("GET", ref, byte_range, pin, fresh)
        try:
            size = stated_size(reply)
            if size is None:
                size = await self._size_of_version(ref, reply, fresh)
            return S3Download(reply, size, byte_range)
        except BaseException:
            reply.close()
            raise

    def list(
        self, bucket: str, prefix: str, *, start_after: str = "", fresh: bool = False
    ) -> Pages:
        headers = [self._via, _NO_CACHE] if fresh else [self._via]
        return Listing(self._client, bucket, prefix, headers).pages(start_after)

    async def list_page(self, bucket: str, query: PageQuery) -> ListingPage:
        return await fetch_page(self._client, bucket, query, [self._via, _NO_CACHE])

    def pin_for(self, etag: str) -> str | None:
        return strong_etag(etag) and f'"{etag}"'

    async def keeps_versions(self, bucket: str) -> bool | None:
        request = Request("GET", bucket, "", "versioning=", [self._via])
        with closing(await self._client.send(request)) as reply:
            if reply.status in (401, 403, 405, 501):
                return None
            if reply.status != 200:
                raise reply.error()
            await reply.peek()
            return reply.document.get("Status") == "Enabled"

    @asynccontextmanager
    async def relay(self, call: Call) -> AsyncIterator[Answer]:
        """Raises, in place of an answer, for one that would give away our address or secrets."""
        with closing(await self._client.send(Request.from_call(call, self._client.via))) as reply:
            if reply.redirects or reply.reveals_credentials:
                raise reply.error()
            yield Answer(reply.status, end_to_end(reply.headers), reply, reply.was_resent)

    async def close(self) -> None:
        await self._client.close()

    async def _head(self, ref: ObjectRef, pin: str | None, fresh: bool) -> ObjectInfo:
        reply = await self._read("HEAD", ref, None, pin, fresh)
        reply.close()
        size = stated_size(reply)
        if size is None:
            size = await self._measure(ref, strong_etag(reply.header("ETag")), fresh)
        return reply.describe(size)

    async def _measure(self, ref: ObjectRef, pin: str | None, fresh: bool) -> int:
        """The size that a HEAD left out: from the answer to a range, or else by counting."""
        try:
            with closing(await self._read("GET", ref, ByteRange(0, 1), pin, fresh)) as reply:
                if (size := stated_size(reply)) is not None:
                    return size
                if reply.status == 200:
                    return await _count(reply)
        except OriginError as error:  # an empty object has no first byte
            if not (isinstance(error, ObjectChangedError) or error.status == 416):
                raise
        with closing(await self._read("GET", ref, None, pin, fresh)) as reply:
            return await _count(reply)

    async def _size_of_version(self, ref: ObjectRef, reply: Reply, fresh: bool) -> int:
        """Where nothing names the version, the download's own length checks the size."""
        info = await self._head(ref, strong_etag(reply.header("ETag")), fresh)
        return info.attributes.size

    async def _read(
        self,
        method: str,
        ref: ObjectRef,
        byte_range: ByteRange | None,
        pin: str | None,
        fresh: bool,
    ) -> Reply:
        """A successful answer about the object, and about the version `pin` if that is given."""
        headers = [self._via]
        if byte_range:
            headers.append(("Range", byte_range.header()))
        if pin:
            headers.append(("If-Match", pin))
        if fresh:
            headers.append(_NO_CACHE)
        paused_until = self._no_checksums_until.get(ref.bucket)
        asks = self._asks_for_checksums and not (paused_until and time.monotonic() < paused_until)
        if asks:
            headers.append(_CHECKSUM_MODE)
        query = ref.version_id and f"versionId={encode_component(ref.version_id)}"
        request = Request(
            method, ref.bucket, ref.key, query, headers, accept_encoding=self._accept_encoding
        )
        reply = await self._client.send(request)
        if asks and reply.status == 403:
            reply = await self._retry_without_checksums(request, reply)
        if reply.length is None and request.accept_encoding != "gzip" and _was_inflated(reply):
            # This is GCS, which compresses nothing itself. So gzip gets every object as stored.
            reply.close()
            self._accept_encoding = "gzip"
            return await self._read(method, ref, byte_range, pin, fresh)
        changed = pin is not None and _breaks_pin(reply, pin)
        if changed or reply.status not in (200, 206):
            reply.close()
            raise ObjectChangedError if changed else reply.error()
        return reply

    async def _retry_without_checksums(self, request: Request, reply: Reply) -> Reply:
        """Asking for checksums may take a KMS permission that we lack. `reply` is the refusal."""
        if not (reply.code or "KMS").startswith(("AccessDenied", "KMS")):
            return reply
        reply.close()
        headers = [header for header in request.headers if header != _CHECKSUM_MODE]
        plain = await self._client.send(request._replace(headers=headers))
        encryption = plain.header("x-amz-server-side-encryption") or ""
        if plain.status >= 300 or not encryption.startswith("aws:kms"):
            plain.close()
            return plain if plain.status == 412 else reply
        log.warning("KMS withholds checksums in bucket %r: reading without them.", request.bucket)
        self._no_checksums_until.put(request.bucket, time.monotonic() + _CHECKSUM_PAUSE)
        return plain


async def _count(reply: Reply) -> int:
    size = 0
    async for chunk in reply:
        size += len(chunk)
    return size


def _was_inflated(reply: Reply) -> bool:
    is_stored_as_gzip = reply.header("x-goog-stored-content-encoding") == "gzip"
    return is_stored_as_gzip and reply.header("Content-Encoding") != "gzip"


def _breaks_pin(reply: Reply, pin: str) -> bool:
    if reply.status in (200, 206):  # an origin may ignore If-Match
        return (reply.header("ETag") or "").strip('"') != pin.strip('"')
    return reply.status in (404, 412, 416)
