"""Showing the cache what a relayed answer says of objects, before the client sees it."""

import logging
import re
from collections.abc import AsyncIterator
from dataclasses import replace

from proxy.cache.buckets.buckets import Bucket
from proxy.cache.validation.listings import Listings
from proxy.freshness.observation import Observation
from proxy.origin.facade.listing import PARAMETERS
from proxy.origin.protocol import Answer, Call, Chunk
from proxy.origin.s3.elements import XML_ERRORS, ElementReader
from proxy.origin.s3.observations import DocumentObserver, observe_headers, observe_usual_page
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
    if bucket.snapshot and dict(call.query).get("prefix", "").startswith(
        bucket.snapshot.info.prefixes
    ):
        return answer  # it is all the snapshot's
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
    body, held = aiter(answer.body), bytearray()
    while len(held) <= MAX_PAGE_BYTES and (chunk := await anext(body, None)) is not None:
        held += chunk
    seen, fault = await _read(call, bytes(held))
    await listings.follow(bucket, seen, sent_at, may_confirm=is_listing(call) and not fault)
    if fault and (seen or is_listing(call)):
        log.warning("a listing of %s is relayed unread, since %s", bucket.name, fault)
        bucket.traffic.listing_unread()
    yield memoryview(held)
    async for chunk in body:
        yield chunk


async def _read(call: Call, document: bytes) -> tuple[list[Observation], str | None]:
    """What could be read of the document, and why that is not all of it, if it is not."""
    if not call.key and (seen := observe_usual_page(document)) is not None:
        return seen, None
    observer, fault = DocumentObserver(call.key), None
    reader = ElementReader(observer.take)
    try:
        await reader.feed(document[:MAX_PAGE_BYTES])
        if len(document) > MAX_PAGE_BYTES:
            fault = f"it has more than {MAX_PAGE_BYTES} bytes"
        else:
            reader.finish()
    except XML_ERRORS as error:
        fault = f"it is malformed ({error})"
    if not observer.is_known_kind:
        return [], fault or "it is some other kind of document"
    return observer.observations(), fault
