"""The facade's `Cloud` over the JSON API."""

from collections.abc import AsyncIterable, AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager, suppress
from datetime import datetime

from proxy.config.settings import OriginSettings
from proxy.errors import NotFoundError, ObjectChangedError, OriginError
from proxy.origin.facade.buckets import require_bucket
from proxy.origin.facade.cloud import (
    Blob,
    Labels,
    Page,
    Part,
    Query,
    folder_of,
    invalid_part,
    invalid_range,
    no_such_bucket,
    no_such_key,
)
from proxy.origin.facade.labels import describe
from proxy.origin.facade.listing import walk
from proxy.origin.facade.origin import CloudOrigin
from proxy.origin.facade.writes import for_each
from proxy.origin.gcs import uploads
from proxy.origin.gcs.client import Client, UnclearNotFoundError, bucket_path, object_path
from proxy.origin.gcs.resources import Bucket, Buckets, Object, Objects, precondition
from proxy.origin.protocol import Download, ObjectRef
from proxy.origin.ranges import ByteRange
from proxy.origin.retry_policy import RetryPolicy
from proxy.origin.s3.download import S3Download, stated_size
from proxy.origin.s3.reply import Reply, bad_gateway

# Without it GCS unpacks an object that is stored as gzip, and ignores the range.
_AS_STORED = ("Accept-Encoding", "gzip")
_RACES_TO_LOSE = 3
_RECENT_BLOBS = 256


class GcsOrigin(CloudOrigin):
    def __init__(
        self, settings: OriginSettings, via: str, policy: RetryPolicy | None = None
    ) -> None:
        super().__init__(Gcs(Client(settings, via, policy)))


class Gcs:
    def __init__(self, client: Client) -> None:
        self.name = f"gs:{client.url}"
        self._client = client
        # So that each further range of a version takes one request and not two.
        self._recent: dict[tuple[ObjectRef, str], Blob] = {}

    async def stat(self, ref: ObjectRef) -> Blob:
        path = object_path(ref.bucket, ref.key)
        async with self._about(ref):
            return (await self._client.ask(Object, path, {"generation": ref.version_id})).blob()

    async def open(self, ref: ObjectRef, byte_range: ByteRange | None, pin: str | None) -> Download:
        """A download has no metadata, so that is read first and the download made conditional."""
        if pin:
            return await self._download(ref, await self._blob_matching(ref, pin), byte_range)
        for _ in range(_RACES_TO_LOSE):
            try:
                return await self._download(ref, await self.stat(ref), byte_range)
            except ObjectChangedError:
                continue
        raise ObjectChangedError

    async def page(self, bucket: str, query: Query, token: str = "") -> Page:
        parameters = {
            "prefix": query.prefix,
            "delimiter": query.delimiter,
            "startOffset": query.start,
            "maxResults": str(query.limit),
            "pageToken": token,
            "versions": "true" if query.history else "",
        }
        try:
            found = await self._client.ask(Objects, f"{bucket_path(bucket)}/o", parameters)
        except UnclearNotFoundError:
            raise no_such_bucket() from None
        blobs = [item.blob() for item in found.items]
        return Page(blobs, found.prefixes, found.next_page_token, is_seekable=True)

    async def buckets(self) -> dict[str, datetime]:
        await self._client.credentials.headers()  # they may name the project
        if not (project := self._client.credentials.project):
            message = "Listing GCS's buckets needs the origin's `project` setting."
            raise OriginError(400, "InvalidRequest", message)
        created, token = {}, ""
        while True:
            query = {"project": project, "pageToken": token}
            found = await self._client.ask(Buckets, "/storage/v1/b", query)
            created.update({bucket.name: bucket.time_created for bucket in found.items})
            if not (token := found.next_page_token):
                return created

    async def keeps_versions(self, bucket: str) -> bool | None:
        try:
            found = await self._client.ask(Bucket, bucket_path(bucket), {})
        except UnclearNotFoundError:
            raise no_such_bucket() from None
        except OriginError as error:
            if error.status == 403:
                return None
            raise
        return bool(found.versioning and found.versioning.enabled)

    async def put(
        self, ref: ObjectRef, body: AsyncIterable[bytes], labels: Labels, condition: str | None
    ) -> Blob:
        try:
            return await uploads.upload(self._client, ref, body, labels, condition)
        except UnclearNotFoundError:
            await require_bucket(self, ref.bucket)
            raise bad_gateway("The origin has lost the upload.") from None

    async def delete(self, ref: ObjectRef, condition: str | None = None) -> None:
        path = object_path(ref.bucket, ref.key)
        async with self._about(ref):
            (await self._client.send("DELETE", path, precondition(condition))).close()

    async def put_part(
        self, ref: ObjectRef, upload: str, number: int, body: AsyncIterable[bytes]
    ) -> str:
        part = ObjectRef(ref.bucket, _part_key(upload, number))
        return _part_etag(await self.put(part, body, Labels(), None))

    async def join(
        self,
        ref: ObjectRef,
        upload: str,
        parts: Sequence[Part],
        labels: Labels,
        condition: str | None,
    ) -> Blob:
        folder = folder_of(upload)
        async with aclosing(walk(self, ref.bucket, Query(folder))) as pages:
            held = {blob.key: blob async for page, _ in pages for blob in page.blobs}

        async def source_of(part: Part) -> Blob:
            blob = held.get(_part_key(upload, part.number))
            if blob and not blob.attributes.md5:  # under a Cloud KMS key, a listing has none
                with suppress(NotFoundError):
                    blob = await self.stat(ObjectRef(ref.bucket, blob.key))
            if not blob or _part_etag(blob) != part.md5:
                raise invalid_part(part)
            return blob

        sources = await for_each(parts, source_of)
        try:
            sources = await uploads.reduce(self._client, ref.bucket, folder, sources)
            return await uploads.compose(self._client, ref, sources, labels, condition)
        except (NotFoundError, UnclearNotFoundError):
            raise OriginError(400, "InvalidPart", "A part changed as it was joined.") from None

    async def close(self) -> None:
        await self._client.close()

    @asynccontextmanager
    async def _about(self, ref: ObjectRef) -> AsyncIterator[None]:
        """A bare 404 means no such object only if the bucket is there."""
        try:
            yield
        except (NotFoundError, UnclearNotFoundError) as error:
            if isinstance(error, UnclearNotFoundError):
                await require_bucket(self, ref.bucket)
            raise no_such_key(ref) from None

    async def _blob_matching(self, ref: ObjectRef, pin: str) -> Blob:
        try:
            blob = self._recent.get((ref, pin)) or await self.stat(ref)
        except NotFoundError:
            raise ObjectChangedError from None
        if blob.pin != pin:
            raise ObjectChangedError
        return blob

    async def _download(self, ref: ObjectRef, blob: Blob, byte_range: ByteRange | None) -> Download:
        size = blob.attributes.size
        span = byte_range and byte_range.within(size)
        if byte_range and span is None:
            raise invalid_range(size)
        byte_range = ByteRange(*span) if span and span.length < size else None
        reply = await self._media(ref, blob.pin, byte_range)
        try:
            # A server that does not name the generation may not have heeded the condition either.
            sent = reply.header("x-goog-generation") or await self._generation(ref)
            if sent != blob.attributes.version:
                raise ObjectChangedError
            if stated_size(reply) not in (None, size):
                raise bad_gateway("The origin did not send the object as it is stored.")
            download = S3Download(reply, size, byte_range)
        except BaseException:
            reply.close()
            raise
        download.info = describe(blob)
        self._recent[ref, blob.pin] = blob
        if len(self._recent) > _RECENT_BLOBS:
            del self._recent[next(iter(self._recent))]
        return download

    async def _media(self, ref: ObjectRef, pin: str, byte_range: ByteRange | None) -> Reply:
        path = f"/download{object_path(ref.bucket, ref.key)}"
        query = {"alt": "media", "generation": ref.version_id, **precondition(pin)}
        headers = [_AS_STORED, ("Range", byte_range.header())] if byte_range else [_AS_STORED]
        try:
            return await self._client.send("GET", path, query, headers)
        except OriginError as error:
            if error.status in (404, 412, 416):
                raise ObjectChangedError from None
            raise

    async def _generation(self, ref: ObjectRef) -> str | None:
        try:
            return (await self.stat(ref)).attributes.version
        except NotFoundError:
            return None


def _part_key(upload: str, number: int) -> str:
    return f"{folder_of(upload)}part-{number:05}"


def _part_etag(blob: Blob) -> str:
    """Its MD5 wherever GCS gives one, since some clients check a part by it."""
    return blob.attributes.md5 or blob.etag.strip('"')
