"""The `Origin` protocol over a cluster's S3 API, and its native one for listings and checks."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace

from proxy.config.settings import OriginSettings
from proxy.errors import NotFoundError, ObjectChangedError, OriginError, RequestError
from proxy.origin.ais.client import AisClient
from proxy.origin.ais.description import (
    describe,
    holds,
    is_clusters_own,
    with_native_facts,
    with_steady_etag,
)
from proxy.origin.ais.listing import Lister, is_listing
from proxy.origin.ais.native import OWN_PROVIDER, Native
from proxy.origin.ais.uploads import with_checked_body
from proxy.origin.facade.documents import answer
from proxy.origin.protocol import (
    Answer,
    Call,
    Download,
    Headers,
    ListingPage,
    ObjectInfo,
    ObjectRef,
    PageQuery,
    Pages,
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
        self._native = Native(AisClient(settings, via, "/v1", self._client.policy))
        self._lister = Lister(self._native)

    def source(self, bucket: str) -> str:
        return f"ais:{self._client.endpoint.name}/{bucket}"

    async def head(self, ref: ObjectRef, *, fresh: bool = False) -> ObjectInfo:
        _check_readable(ref.key)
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
        _check_readable(ref.key)
        try:
            reply = await self._ask("GET", ref, byte_range, latest=fresh)
        except OriginError as error:
            if pin and error.status in (404, 416):
                raise ObjectChangedError from None
            raise
        try:
            download = S3Download(reply, _size_in(reply), byte_range)
            if not pin:  # otherwise the caller has the object's checksum already
                download.info = with_native_facts(download.info, await self._native_facts(ref))
            download.info = describe(download.info)
            if pin and not holds(pin, download.info.attributes):
                raise ObjectChangedError
        except BaseException:
            reply.close()
            raise
        return download

    def list(
        self, bucket: str, prefix: str, *, start_after: str = "", fresh: bool = False
    ) -> Pages:
        """A cluster never lists its backend from a cache, so `fresh` changes nothing."""
        return self._lister.every_object(bucket, prefix, start_after)

    async def list_page(self, bucket: str, query: PageQuery) -> ListingPage:
        if query.versions or query.history:
            raise OriginError(501, "NotImplemented", "An AIStore cluster does not list versions.")
        return await self._lister.one_page(bucket, query)

    def pin_for(self, etag: str) -> str | None:
        return None  # a cluster ignores If-Match

    @asynccontextmanager
    async def relay(self, call: Call) -> AsyncIterator[Answer]:
        """A client cannot speak as one of the cluster's nodes, nor count on what it ignores."""
        names = {name.lower() for name, _ in (*call.headers, *call.query)}
        if call.method != "GET" and names & {"if-match", "if-none-match", "versionid"}:
            raise _unsupported("conditional writes, or calls on one version")
        if is_listing(call):
            yield await self._lister.answer(call)
            return
        headers = [pair for pair in call.headers if not is_clusters_own(pair[0])]
        call = replace(call, headers=headers)
        if call.key:
            _check_key(call.key)
        if call.method == "PUT" and call.key:
            call = await with_checked_body(call)
        async with super().relay(call) as given:
            if call.method == "POST" and "delete" in names:
                # The cluster answers as soon as it has started a job that will delete the keys.
                yield replace(given, was_resent=True)
            elif given.status == 404 and await self._deletes_what_is_absent(call, names):
                yield replace(answer(204), was_resent=given.was_resent)
            else:
                yield replace(given, headers=with_steady_etag(given.headers))

    async def close(self) -> None:
        await self._native.close()
        await super().close()

    async def _bring_up_to_date(self, ref: ObjectRef) -> None:
        """Have the cluster check its own copy against its backend, as its S3 HEAD never does."""
        # In a bucket with no backend, this HEAD makes the storage node dereference nil. Only the
        # cluster's own buckets can be such, and a GET checks those whether they have one or not.
        if (await self._native.place_of(ref.bucket)).provider != OWN_PROVIDER:
            status = (await self._native.head(ref, latest=True)).status
            if status == _GONE:
                raise _gone()
            if status == 200:
                return
        try:
            (await self._ask("GET", ref, ByteRange(0, 1), latest=True)).close()
        except OriginError as error:
            if error.status != 416:  # which is how an empty object answers
                raise

    async def _native_facts(self, ref: ObjectRef) -> Headers:
        """An S3 GET's answer has no checksum. A 404 here means that the object has just gone."""
        reply = await self._native.head(ref)
        if reply.status >= 500 or reply.status == 429:
            raise reply.error()
        return reply.headers if reply.status == 200 else ()

    async def _deletes_what_is_absent(self, call: Call, names: set[str]) -> bool:
        """That succeeds on S3. Raises `OriginError` if it is the bucket that is absent."""
        if call.method != "DELETE" or not call.key or "uploadid" in names:
            return False
        await self._native.place_of(call.bucket)
        return True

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


def _check_readable(key: str) -> None:
    if key.endswith("/"):  # clients ask this to learn whether a folder has a marker
        raise _gone()
    _check_key(key)


def _check_key(key: str) -> None:
    """A cluster's S3 API would take such a key for another, and read or overwrite that object."""
    if "?" in key or {"", ".", ".."} & set(key.split("/")):
        raise _unsupported("keys with a question mark, or with a part that is empty, . or ..")


def _size_in(reply: Reply) -> int:
    size = stated_size(reply)
    if size is None:
        raise bad_gateway("The cluster does not say how large the object is.")
    return size


def _gone() -> NotFoundError:
    return NotFoundError(404, "NoSuchKey", "The specified key does not exist.")


def _unsupported(what: str) -> RequestError:
    return RequestError(501, "NotImplemented", f"An AIStore cluster does not offer {what}.")
