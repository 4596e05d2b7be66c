"""Showing the cache what a relayed answer says of objects, before the client sees it."""

import logging
import re
from collections.abc import AsyncIterator
from dataclasses import replace

from proxy.cache.buckets.buckets import Bucket
from proxy.cache.validation.listings import Listings
from proxy.origin.facade.listing import PARAMETERS
from proxy.origin.protocol import Answer, Call, Chunk
from proxy.origin.s3.elements import XML_ERRORS, ElementReader
from proxy.origin.s3.observations import DocumentObserver, observe_headers
from proxy.origin.s3.page import MAX_PAGE_BYTES

log = logging.getLogger(__name__)

_LISTING_PARAMETERS = PARAMETERS | {"versions", "key-marker", "version-id-marker", "x-id"}
# With any other parameter, an answer's ETag may be that of something else than the object.
_READ_PARAMETER = re.compile(r"partNumber|x-id|response-.*|x-amz-.*", re.IGNORECASE)


async def observed(
    listings: Listings, bucket: Bucket, call: Call, answer: Answer, sent_at: int
) -> Answer:
    """The same answer. Any document that describes objects is held until the cache has seen it."""
    names = {name for name, _ in call.query}
    is_read = call.method in ("GET", "HEAD") and answer.status in (200, 206, 304)
    if not (is_read and call.bucket and bucket.properties.follow_listings) or "versionId" in names:
        return answer
    if call.method == "GET" and (not call.key or "attributes" in names):
        return replace(answer, body=_held_body(listings, bucket, call, answer, sent_at))
    is_the_object = bool(call.key) and all(map(_READ_PARAMETER.fullmatch, names))
    if is_the_object and (seen := observe_headers(call.key, answer.headers)):
        await listings.follow(bucket, [seen], sent_at, may_confirm=False)
    return answer


def is_listing(call: Call) -> bool:
    """Whether it plainly asks for objects. With an unknown parameter, only the answer can tell."""
    asks_bucket = call.method == "GET" and bool(call.bucket) and not call.key
    return asks_bucket and all(name in _LISTING_PARAMETERS for name, _ in call.query)


async def _held_body(
    listings: Listings, bucket: Bucket, call: Call, answer: Answer, sent_at: int
) -> AsyncIterator[Chunk]:
    observer, body = DocumentObserver(call.key), aiter(answer.body)
    held: list[Chunk] = []
    fault = await _read(body, observer, held)
    if observer.is_known_kind:
        may_confirm = is_listing(call) and not fault
        await listings.follow(bucket, observer.observations(), sent_at, may_confirm=may_confirm)
    else:
        fault = (fault or "it is some other kind of document") if is_listing(call) else None
    if fault:
        log.warning("a listing of %s is relayed unread, since %s", bucket.name, fault)
        bucket.traffic.listing_unread()
    yield b"".join(held)
    held.clear()
    async for chunk in body:
        yield chunk


async def _read(
    body: AsyncIterator[Chunk], observer: DocumentObserver, held: list[Chunk]
) -> str | None:
    """Parse the body, and keep its bytes in `held`. Returns why it stopped short, if it did."""
    reader, length = ElementReader(observer.take), 0
    try:
        async for chunk in body:
            held.append(chunk)
            if (length := length + len(chunk)) > MAX_PAGE_BYTES:
                return f"it has more than {MAX_PAGE_BYTES} bytes"
            await reader.feed(chunk)
        reader.finish()
    except XML_ERRORS as error:
        return f"it is malformed ({error})"
    return None
