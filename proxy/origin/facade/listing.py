"""Listings: all of a prefix for the cache, and a page of ListObjects for a client."""

import asyncio
import base64
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import NamedTuple
from urllib.parse import quote

import msgspec

from proxy.origin.facade.cloud import HIDDEN, Blob, Cloud, Life, Page, Query
from proxy.origin.facade.documents import Fields, document
from proxy.origin.facade.labels import timestamp
from proxy.origin.facade.request import Request, invalid_argument, whole_number
from proxy.origin.protocol import Answer, Listed, ListingPage, PageQuery, Pages, Revision
from proxy.origin.s3.page import bad_listing

PARAMETERS = frozenset(
    {"continuation-token", "delimiter", "encoding-type", "fetch-owner", "list-type"}
    | {"marker", "max-keys", "prefix", "start-after"}
)
_MAX_KEYS = 1000

# A key and its blob, or a common prefix and None.
Entry = tuple[str, Blob | None]


class Cursor(NamedTuple):
    """A place in a listing, which may be in the middle of one of the cloud's pages."""

    start_after: str
    page_size: int
    token: str = ""
    last_given: str = ""  # of the page that `token` leads to


async def walk(cloud: Cloud, bucket: str, query: Query) -> AsyncGenerator[tuple[Page, int], None]:
    """Each page and when it was asked for. The next is fetched while one is used."""

    async def fetch(token: str) -> tuple[Page, int]:
        sent_at = time.monotonic_ns()
        return await _page(cloud, bucket, query, token), sent_at

    page, sent_at = await fetch("")
    while page.token:
        coming = asyncio.create_task(fetch(page.token))
        try:
            yield page, sent_at
            page, sent_at = await coming
        finally:
            if not coming.cancel() and not coming.cancelled():
                coming.exception()  # of a page that nobody may want any more
    yield page, sent_at


async def every_object(cloud: Cloud, bucket: str, prefix: str, start_after: str) -> Pages:
    last = ""
    async with aclosing(walk(cloud, bucket, Query(prefix, start=start_after))) as pages:
        async for page, sent_at in pages:
            for blob in page.blobs:
                if blob.key <= last:
                    raise bad_listing(f"is out of order: {blob.key!r} follows {last!r}")
                last = blob.key
            yield [_listed(it, sent_at) for it in page.blobs if _is_shown(it.key, start_after)]


async def one_page(cloud: Cloud, bucket: str, asked: PageQuery) -> ListingPage:
    """A cloud's plain listing names versions, so `asked.versions` changes nothing."""
    sent_at = time.monotonic_ns()
    query = Query(asked.prefix, "", asked.start_after, asked.limit, asked.history)
    page = await _page(cloud, bucket, query, asked.token)
    blobs = [blob for blob in page.blobs if _is_shown(blob.key, "")]
    objects = [] if asked.history else [_listed(blob, sent_at) for blob in blobs]
    revisions = [_revision(blob, sent_at) for blob in blobs] if asked.history else []
    last_key = max((blob.key for blob in page.blobs), default="")
    return ListingPage(objects, revisions, last_key, page.token, page.is_seekable)


def _listed(blob: Blob, sent_at: int) -> Listed:
    modified = timestamp(blob.modified)
    return Listed(blob.key, blob.attributes, modified, sent_at, blob.etag.strip('"'))


def _revision(blob: Blob, sent_at: int) -> Revision:
    life = blob.life or Life(blob.modified, is_current=True)
    return Revision(_listed(blob, sent_at), life.since, life.is_current, until=life.until)


class ListRequest:
    """The parameters of ListObjects, V1 or V2. Raises `RequestError` for a bad one."""

    def __init__(self, bucket: str, asked: dict[str, str]) -> None:
        if asked.get("encoding-type", "url") != "url":
            raise invalid_argument("encoding-type can only be url.")
        self.bucket = bucket
        self.is_v2 = asked.get("list-type") == "2"
        self.is_encoded = "encoding-type" in asked
        self.most = min(whole_number(asked.get("max-keys", str(_MAX_KEYS)), "max-keys"), _MAX_KEYS)
        self.prefix, self.delimiter = asked.get("prefix", ""), asked.get("delimiter", "")
        self.start_after = asked.get("start-after" if self.is_v2 else "marker", "")
        self.token = asked.get("continuation-token") if self.is_v2 else None

    def encode(self, key: str) -> str:
        return quote(key, errors="replace") if self.is_encoded else key

    def head(self, count: int, last: str, next_token: str | None) -> Fields:
        """What precedes a page's `count` entries. The final page has no `next_token`."""
        if self.is_v2:
            position = {
                "KeyCount": str(count),
                "StartAfter": self.encode(self.start_after) or None,
                "ContinuationToken": self.token,
                "NextContinuationToken": next_token,
            }
        else:
            next_marker = self.encode(last) if next_token else None
            position = {"Marker": self.encode(self.start_after), "NextMarker": next_marker}
        head = position | {
            "Name": self.bucket,
            "Prefix": self.encode(self.prefix),
            "Delimiter": self.encode(self.delimiter) or None,
            "MaxKeys": str(self.most),
            "EncodingType": "url" if self.is_encoded else None,
            "IsTruncated": "true" if next_token else "false",
        }
        return [(name, text) for name, text in head.items() if text is not None]


async def list_objects(cloud: Cloud, request: Request) -> Answer:
    asked = ListRequest(request.ref.bucket, request.query)
    query, encode = Query(asked.prefix, asked.delimiter), asked.encode
    entries, following = await _gather(cloud, asked.bucket, query, _first_cursor(asked), asked.most)
    last = entries[-1][0] if entries else ""
    fields: Fields = [
        *asked.head(len(entries), last, _token_for(following) if following else None),
        *[("Contents", _contents(encode(key), blob)) for key, blob in entries if blob],
        *[("CommonPrefixes", [("Prefix", encode(key))]) for key, blob in entries if not blob],
    ]
    return document("ListBucketResult", fields)


async def _gather(
    cloud: Cloud, bucket: str, query: Query, cursor: Cursor, most: int
) -> tuple[list[Entry], Cursor | None]:
    query = query._replace(start=cursor.start_after, limit=cursor.page_size)
    entries: list[Entry] = []
    while True:
        page = await _page(cloud, bucket, query, cursor.token)
        if not most:
            return [], None
        found = dict.fromkeys(page.prefixes) | {blob.key: blob for blob in page.blobs}
        after = max(cursor.start_after, cursor.last_given)
        entries += [(key, found[key]) for key in sorted(found) if _is_shown(key, after)]
        if len(entries) > most:
            return entries[:most], cursor._replace(last_given=entries[most - 1][0])
        if not page.token:
            return entries, None
        cursor = cursor._replace(token=page.token, last_given="")
        if len(entries) == most:
            return entries, cursor


async def _page(cloud: Cloud, bucket: str, query: Query, token: str) -> Page:
    page = await cloud.page(bucket, query, token)
    if token and page.token == token:
        raise bad_listing("goes round in a loop")
    return page


def _is_shown(key: str, after: str) -> bool:
    return key > after and not key.startswith(HIDDEN)


def _first_cursor(asked: ListRequest) -> Cursor:
    if token := asked.token:
        try:
            cursor = msgspec.json.decode(base64.urlsafe_b64decode(token), type=Cursor)
        except (ValueError, msgspec.DecodeError):
            raise invalid_argument("The continuation token is not one of ours.") from None
        return cursor._replace(page_size=min(max(cursor.page_size, 1), _MAX_KEYS))
    after = asked.start_after
    # If the cloud ignores where to start, large pages get there in fewer requests.
    return Cursor(after, _MAX_KEYS if after else min(asked.most + 1, _MAX_KEYS))


def _token_for(cursor: Cursor) -> str:
    return base64.urlsafe_b64encode(msgspec.json.encode(cursor)).decode()


def _contents(key: str, blob: Blob) -> Fields:
    return [
        ("Key", key),
        ("LastModified", timestamp(blob.modified)),
        ("ETag", blob.etag),
        ("Size", str(blob.attributes.size)),
        ("StorageClass", "STANDARD"),
    ]
