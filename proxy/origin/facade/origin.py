"""The `Origin` protocol over a `Cloud`."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import replace

from proxy.errors import ObjectChangedError, S3Error
from proxy.origin.facade import buckets, listing, multipart, writes
from proxy.origin.facade.cloud import HIDDEN, Cloud, no_such_key, not_implemented
from proxy.origin.facade.documents import answer, document, error_fields
from proxy.origin.facade.labels import describe
from proxy.origin.facade.request import Request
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
from proxy.origin.retry_policy import watching_retries

Operation = Callable[[Cloud, Request], Awaitable[Answer]]

# By method, target, and the sorted names of the parameters.
_OPERATIONS: dict[tuple[str, ...], Operation] = {
    ("HEAD", "bucket"): buckets.head_bucket,
    ("GET", "bucket", "location"): buckets.get_location,
    ("PUT", "bucket"): buckets.create_bucket,
    ("POST", "bucket", "delete"): writes.delete_objects,
    ("PUT", "object"): writes.put_object,
    ("DELETE", "object"): writes.delete_object,
    ("POST", "object", "uploads"): multipart.create,
    ("PUT", "object", "partNumber", "uploadId"): multipart.put_part,
    ("POST", "object", "uploadId"): multipart.complete,
    ("DELETE", "object", "uploadId"): multipart.abort,
}


class CloudOrigin:
    """A cloud is no cache, so `fresh` changes nothing."""

    def __init__(self, cloud: Cloud) -> None:
        self._cloud = cloud
        self._scheme = cloud.name.partition(":")[0]

    def source(self, bucket: str) -> str:
        return f"{self._cloud.name}/{bucket}"

    async def head(self, ref: ObjectRef, *, fresh: bool = False) -> ObjectInfo:
        return describe(await self._cloud.stat(_readable(ref)))

    async def get(
        self,
        ref: ObjectRef,
        byte_range: ByteRange | None = None,
        *,
        pin: str | None = None,
        fresh: bool = False,
    ) -> Download:
        if pin is not None and not pin.startswith(f"{self._scheme}:"):
            raise ObjectChangedError  # another provider's version token means nothing here
        return await self._cloud.open(_readable(ref), byte_range, pin)

    def list(
        self, bucket: str, prefix: str, *, start_after: str = "", fresh: bool = False
    ) -> Pages:
        return listing.every_object(self._cloud, bucket, prefix, start_after)

    async def list_page(self, bucket: str, query: PageQuery) -> ListingPage:
        return await listing.one_page(self._cloud, bucket, query)

    def pin_for(self, etag: str) -> str | None:
        return None

    async def keeps_versions(self, bucket: str) -> bool | None:
        return await self._cloud.keeps_versions(bucket)

    @asynccontextmanager
    async def relay(self, call: Call) -> AsyncIterator[Answer]:
        with watching_retries() as retried:
            try:
                request = Request(call)
                result = await _operation(call, set(request.query))(self._cloud, request)
            except S3Error as error:
                result = document("Error", error_fields(error), status=error.status)
                if call.method == "HEAD":
                    result = answer(error.status)
        yield replace(result, was_resent=bool(retried))

    async def close(self) -> None:
        await self._cloud.close()


def _readable(ref: ObjectRef) -> ObjectRef:
    if ref.key.startswith(HIDDEN):
        raise no_such_key(ref)
    return ref._replace(version_id="") if ref.version_id == "null" else ref


def _operation(call: Call, names: set[str]) -> Operation:
    target = "object" if call.key else "bucket" if call.bucket else "service"
    if (call.method, target) == ("GET", "bucket") and names <= listing.PARAMETERS:
        return listing.list_objects
    if (call.method, target) == ("GET", "service") and names <= buckets.LIST_PARAMETERS:
        return buckets.list_buckets
    if operation := _OPERATIONS.get((call.method, target, *sorted(names))):
        return operation
    selectors = f" with ?{'&'.join(sorted(names))}" if names else ""
    raise not_implemented(f"{call.method} of this {target}{selectors}")
