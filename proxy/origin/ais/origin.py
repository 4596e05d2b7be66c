"""The `Origin` protocol over a cluster's S3 API, and its native HEAD for the latest version."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace

from proxy.config.settings import OriginSettings
from proxy.errors import NotFoundError, ObjectChangedError, OriginError, RequestError
from proxy.origin.ais.client import AisClient
from proxy.origin.ais.description import describe, holds, is_clusters_own
from proxy.origin.protocol import (
    Answer,
    Call,
    Download,
    ListingPage,
    ObjectInfo,
    ObjectRef,
    PageQuery,
)
from proxy.origin.ranges import ByteRange
from proxy.origin.retry_policy import RetryPolicy
from proxy.origin.s3.download import S3Download, stated_size
from proxy.origin.s3.origin import S3Origin
from proxy.origin.s3.reply import Reply, bad_gateway
from proxy.origin.s3.request import Request

_LATEST = "latest-ver=true"
_GONE = 410


class AisOrigin(S3Origin):
    def __init__(
        self, settings: OriginSettings, via: str, policy: RetryPolicy | None = None
    ) -> None:
        settings = replace(settings, url=(settings.url or "").removesuffix("/s3"))
        super().__init__(settings, via, AisClient(settings, via, "/s3", policy))
        self._native = AisClient(settings, via, "/v1/objects", self._client.policy)

    def source(self, bucket: str) -> str:
        return f"ais:{self._client.endpoint.name}/{bucket}"

    async def head(self, ref: ObjectRef, *, fresh: bool = False) -> ObjectInfo:
        if fresh:
            await self._bring_up_to_date(ref)
        reply = await self._ask("HEAD", ref)
        reply.close()
        return describe(reply.describe(_size_in(reply)))

    async def get(
        self,
        ref: ObjectRef,
        byte_range: ByteRange | None = None,
        *,
        pin: str | None = None,
        fresh: bool = False,
    ) -> Download:
        try:
            reply = await self._ask("GET", ref, byte_range, latest=fresh)
        except OriginError as error:
            if pin and error.status in (404, 416):
                raise ObjectChangedError from None
            raise
        try:
            download = S3Download(reply, _size_in(reply), byte_range)
            download.info = describe(download.info)
            if pin and not holds(pin, download.info.attributes):
                raise ObjectChangedError
        except BaseException:
            reply.close()
            raise
        return download

    async def list_page(self, bucket: str, query: PageQuery) -> ListingPage:
        if query.versions or query.history:
            raise OriginError(501, "NotImplemented", "An AIStore cluster does not list versions.")
        return (await super().list_page(bucket, query))._replace(is_seekable=False)

    def pin_for(self, etag: str) -> str | None:
        return None  # a cluster ignores If-Match

    @asynccontextmanager
    async def relay(self, call: Call) -> AsyncIterator[Answer]:
        """A client cannot speak as one of the cluster's nodes, nor count on what it ignores."""
        names = {name.lower() for name, _ in (*call.headers, *call.query)}
        if call.method != "GET" and names & {"if-match", "if-none-match", "versionid"}:
            raise _unsupported("conditional writes, or calls on one version")
        headers = [pair for pair in call.headers if not is_clusters_own(pair[0])]
        async with super().relay(replace(call, headers=headers)) as answer:
            yield answer

    async def close(self) -> None:
        await self._native.close()
        await super().close()

    async def _bring_up_to_date(self, ref: ObjectRef) -> None:
        """Have the cluster check its own copy against its backend, as its S3 HEAD never does."""
        reply = await self._native.send(Request("HEAD", ref.bucket, ref.key, _LATEST, [self._via]))
        reply.close()
        if reply.status == _GONE:
            raise _gone()
        if reply.status == 200:
            return
        # A 409 says that its copy is stale, and a 404 may only mean that the native API wants the
        # bucket's provider. A GET settles both.
        try:
            (await self._ask("GET", ref, ByteRange(0, 1), latest=True)).close()
        except OriginError as error:
            if error.status != 416:  # which is how an empty object answers
                raise

    async def _ask(
        self,
        method: str,
        ref: ObjectRef,
        byte_range: ByteRange | None = None,
        *,
        latest: bool = False,
    ) -> Reply:
        if ref.version_id:
            raise _unsupported("reads of one version")
        headers = [self._via, ("Range", byte_range.header())] if byte_range else [self._via]
        query = _LATEST if latest else ""
        reply = await self._client.send(Request(method, ref.bucket, ref.key, query, headers))
        if reply.status not in (200, 206):
            reply.close()
            raise _gone() if reply.status == _GONE else reply.error()
        return reply


def _size_in(reply: Reply) -> int:
    size = stated_size(reply)
    if size is None:
        raise bad_gateway("The cluster does not say how large the object is.")
    return size


def _gone() -> NotFoundError:
    return NotFoundError(404, "NoSuchKey", "The specified key does not exist.")


def _unsupported(what: str) -> RequestError:
    return RequestError(501, "NotImplemented", f"An AIStore cluster does not offer {what}.")
