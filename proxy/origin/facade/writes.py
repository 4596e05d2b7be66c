"""PutObject, CopyObject and the two kinds of delete."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import aclosing, closing, suppress
from typing import TypeVar
from urllib.parse import parse_qs, unquote

from proxy.errors import NotFoundError, OriginError, S3Error
from proxy.freshness import normalise
from proxy.origin.digests import Verifier
from proxy.origin.facade.cloud import ABSENT, Blob, Cloud, not_implemented
from proxy.origin.facade.documents import Fields, answer, document, error_fields, malformed, records
from proxy.origin.facade.labels import identity_of, labels_in, timestamp
from proxy.origin.facade.request import Request, invalid_argument, visible
from proxy.origin.protocol import Answer, ObjectRef
from proxy.origin.ranges import ByteRange, Span

T = TypeVar("T")
R = TypeVar("R")

COPY_SOURCE = "x-amz-copy-source"
_CALLS_AT_ONCE = 16


async def put_object(cloud: Cloud, request: Request) -> Answer:
    condition = await condition_of(cloud, request)
    labels = labels_in(request.headers)
    if COPY_SOURCE not in request.headers:
        blob = await cloud.put(request.ref, request.payload, labels, condition)
        return answer(headers=[*identity_of(blob), *request.payload.checksums])
    ref, source = await copy_source(cloud, request)
    if request.headers.get("x-amz-metadata-directive") != "REPLACE":
        labels = source.labels
    async with aclosing(bytes_of(cloud, ref, source, None)) as body:
        blob = await cloud.put(request.ref, body, labels, condition)
    fields = [("ETag", blob.etag), ("LastModified", timestamp(blob.modified))]
    return document("CopyObjectResult", fields, identity_of(blob))


async def delete_object(cloud: Cloud, request: Request) -> Answer:
    await discard(cloud, request.ref, await condition_of(cloud, request))
    return answer(204)


async def delete_objects(cloud: Cloud, request: Request) -> Answer:
    objects, options = records(await request.payload.whole(), "Object")
    if not all(each.get("Key") for each in objects):
        raise malformed("an Object has no Key")

    async def delete(named: dict[str, str]) -> tuple[str, Fields]:
        key = named["Key"]
        try:
            if others := named.keys() - {"Key"}:
                raise not_implemented(f"deleting by {min(others)}")
            await discard(cloud, visible(request.ref._replace(key=key)))
        except S3Error as error:
            if error.status >= 500 and error.status != 501:
                raise  # it may yet happen, and only a failed call leaves the cache in doubt
            return "Error", [("Key", key), *error_fields(error)]
        return "Deleted", [("Key", key)]

    outcomes = await for_each(objects, delete)
    is_quiet = options.get("Quiet", "").strip().lower() == "true"
    return document(
        "DeleteResult", [each for each in outcomes if each[0] == "Error" or not is_quiet]
    )


async def discard(cloud: Cloud, ref: ObjectRef, condition: str | None = None) -> None:
    with suppress(NotFoundError):
        await cloud.delete(ref, condition)


async def for_each(items: Sequence[T], work: Callable[[T], Awaitable[R]]) -> list[R]:
    """A few at a time. If one fails, those under way are waited for."""
    results: list[R] = []
    for start in range(0, len(items), _CALLS_AT_ONCE):
        calls = map(work, items[start : start + _CALLS_AT_ONCE])
        for result in await asyncio.gather(*calls, return_exceptions=True):
            if isinstance(result, BaseException):
                raise result
            results.append(result)
    return results


async def condition_of(cloud: Cloud, request: Request) -> str | None:
    """Checked here, to spare a doomed upload. The cloud checks it again as it writes."""
    wanted, unwanted = request.headers.get("if-match"), request.headers.get("if-none-match")
    if unwanted is None:
        if wanted is None:
            return None
        blob = await cloud.stat(request.ref)
        _require_match(blob, wanted)
        return blob.pin
    if unwanted != "*" or wanted is not None:
        raise not_implemented("If-None-Match, other than a * on its own,")
    with suppress(NotFoundError):
        await cloud.stat(request.ref)
        raise _precondition_failed()
    return ABSENT


async def copy_source(cloud: Cloud, request: Request) -> tuple[ObjectRef, Blob]:
    path, _, query = request.headers[COPY_SOURCE].partition("?")
    bucket, _, key = unquote(path).removeprefix("/").partition("/")
    if not (bucket and key):
        raise invalid_argument(f"{COPY_SOURCE} must be BUCKET/KEY.")
    ref = visible(ObjectRef(bucket, key, parse_qs(query).get("versionId", [""])[0]))
    blob = await cloud.stat(ref)
    _require_match(blob, request.headers.get(f"{COPY_SOURCE}-if-match", "*"))
    return ref, blob


async def bytes_of(
    cloud: Cloud, ref: ObjectRef, blob: Blob, span: Span | None
) -> AsyncGenerator[bytes, None]:
    with closing(await cloud.open(ref, span and ByteRange(*span), blob.pin)) as download:
        if span and download.span != span:
            raise OriginError(502, "BadGateway", "The origin ignored the range to be copied.")
        verifier = Verifier(() if span else download.info.digests)
        while chunk := await download.read():
            verifier.update(chunk)
            yield bytes(chunk)
        verifier.verify()


def _require_match(blob: Blob, condition: str) -> None:
    """A copy job names the version by its If-Match token."""
    tags = [normalise.etag(tag) for tag in condition.split(",")]
    if condition not in ("*", blob.pin) and blob.attributes.etag not in tags:
        raise _precondition_failed()


def _precondition_failed() -> OriginError:
    return OriginError(412, "PreconditionFailed", "A condition of the request does not hold.")
