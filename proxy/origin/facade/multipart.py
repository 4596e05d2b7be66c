"""Multipart uploads. All of their state is at the cloud, so any worker can take any step.

An upload exists for as long as its *marker* does: an empty hidden object that bears its labels.
"""

import hashlib
import logging
import re
import secrets
from contextlib import aclosing
from datetime import UTC, datetime
from itertools import pairwise

from proxy.errors import NotFoundError, OriginError, RequestError
from proxy.freshness import normalise
from proxy.origin.facade import writes
from proxy.origin.facade.bodies import stream_of
from proxy.origin.facade.cloud import Cloud, Labels, Part, Query, folder_of, not_implemented
from proxy.origin.facade.documents import answer, document, records
from proxy.origin.facade.labels import identity_of, labels_in, timestamp
from proxy.origin.facade.listing import walk
from proxy.origin.facade.request import Request, invalid_argument, whole_number
from proxy.origin.protocol import MAX_PARTS, Answer, ObjectRef
from proxy.origin.ranges import ByteRange, Span

log = logging.getLogger(__name__)

_UPLOAD_ID = re.compile("[0-9a-f]{16}")


async def create(cloud: Cloud, request: Request) -> Answer:
    upload, ref = secrets.token_hex(8), request.ref
    await cloud.put(_marker(ref, upload), stream_of(b""), labels_in(request.headers), None)
    fields = [("Bucket", ref.bucket), ("Key", ref.key), ("UploadId", upload)]
    return document("InitiateMultipartUploadResult", fields)


async def put_part(cloud: Cloud, request: Request) -> Answer:
    number = _part_number(request.query["partNumber"])
    upload, _ = await _find(cloud, request)
    if writes.COPY_SOURCE not in request.headers:
        md5 = await cloud.put_part(request.ref, upload, number, request.payload)
        return answer(headers=[("ETag", f'"{md5}"'), *request.payload.checksums])
    ref, source = await writes.copy_source(cloud, request)
    span = _span_to_copy(request, source.attributes.size)
    async with aclosing(writes.bytes_of(cloud, ref, source, span)) as body:
        md5 = await cloud.put_part(request.ref, upload, number, body)
    fields = [("ETag", f'"{md5}"'), ("LastModified", timestamp(datetime.now(UTC)))]
    return document("CopyPartResult", fields)


async def complete(cloud: Cloud, request: Request) -> Answer:
    if request.payload.checksums:  # here they are of the object, whose bytes we no longer have
        raise not_implemented("a checksum of a whole multipart upload")
    parts = _parts_in(await request.payload.whole())
    upload, labels = await _find(cloud, request)
    ref, condition = request.ref, await writes.condition_of(cloud, request)
    blob = await cloud.join(ref, upload, parts, labels, condition)
    try:
        await _clear(cloud, ref, upload)
    except OriginError as error:
        log.warning("%s/%s could not be cleared: %s", ref.bucket, folder_of(upload), error)
    fields = [("Location", ""), ("Bucket", ref.bucket), ("Key", ref.key), ("ETag", blob.etag)]
    return document("CompleteMultipartUploadResult", fields, identity_of(blob))


async def abort(cloud: Cloud, request: Request) -> Answer:
    upload, _ = await _find(cloud, request)
    await _clear(cloud, request.ref, upload)
    return answer(204)


def _marker(ref: ObjectRef, upload: str) -> ObjectRef:
    """Named for the key too, so that an upload's id is of no use with another."""
    name = hashlib.sha256(ref.key.encode(errors="surrogateescape")).hexdigest()
    return ObjectRef(ref.bucket, f"{folder_of(upload)}upload-{name}")


async def _find(cloud: Cloud, request: Request) -> tuple[str, Labels]:
    upload = request.query["uploadId"]
    missing = OriginError(404, "NoSuchUpload", "There is no such upload, or it has ended.")
    if not _UPLOAD_ID.fullmatch(upload):
        raise missing
    try:
        return upload, (await cloud.stat(_marker(request.ref, upload))).labels
    except NotFoundError:
        raise missing from None


async def _clear(cloud: Cloud, ref: ObjectRef, upload: str) -> None:
    """The marker sorts last, so an abort that failed on an earlier batch can be repeated."""
    async with aclosing(walk(cloud, ref.bucket, Query(folder_of(upload)))) as pages:
        async for page, _ in pages:
            doomed = [ObjectRef(ref.bucket, blob.key) for blob in page.blobs]
            await writes.for_each(doomed, lambda each: writes.discard(cloud, each))


def _part_number(text: str) -> int:
    number = whole_number(text.strip(), "A part's number")
    if not 1 <= number <= MAX_PARTS:
        raise invalid_argument(f"A part's number must be from 1 to {MAX_PARTS}.")
    return number


def _parts_in(body: bytes) -> list[Part]:
    parts = [
        Part(_part_number(each.get("PartNumber", "")), normalise.etag(each.get("ETag")) or "")
        for each in records(body, "Part")[0]
    ]
    if any(first.number >= second.number for first, second in pairwise(parts)):
        raise RequestError(400, "InvalidPartOrder", "The parts must be in ascending order.")
    return parts


def _span_to_copy(request: Request, size: int) -> Span | None:
    header = request.headers.get(f"{writes.COPY_SOURCE}-range")
    if header is None:
        return None
    asked = ByteRange.parse(header)
    if not asked or not asked.stop or asked.stop > size:
        raise invalid_argument(f"The range to copy must be bytes=FIRST-LAST, within {size} bytes.")
    return Span(asked.start, asked.stop)
