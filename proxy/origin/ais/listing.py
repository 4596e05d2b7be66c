"""Listings, from a cluster's native API.

Its S3 listing is of no use: it puts every page in one answer, refuses `start-after` in a cloud's
bucket, and gives a folder's marker as a common prefix.
"""

import re
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from datetime import UTC, datetime
from typing import cast

from proxy.errors import S3Error
from proxy.freshness import normalise
from proxy.freshness.attributes import Attributes
from proxy.origin.ais.description import steady_etag
from proxy.origin.ais.native import Native
from proxy.origin.ais.pages import PAGE_KEYS, Entry, NativePage, fetch_page
from proxy.origin.facade import listing as s3_listing
from proxy.origin.facade.cloud import Blob, Cloud, Labels, Page, Query
from proxy.origin.facade.documents import document, error_fields
from proxy.origin.facade.labels import timestamp
from proxy.origin.facade.request import Request
from proxy.origin.protocol import Answer, Call, Listed, ListingPage, PageQuery, Pages
from proxy.origin.sorting import in_key_order

_IS_FOLDER = 1 << 8
_STATUS_BITS = (1 << 5) - 1  # not zero for a spare copy of an object
_CUSTOM_FIELD = re.compile(r"[\[ ](ETag|LastModified):([^ \]]+)")
_LAST_CHARACTER = "\U0010ffff"
_UNKNOWN_TIME = datetime.fromtimestamp(0, UTC)


def is_listing(call: Call) -> bool:
    names = {name for name, _ in call.query if name != "x-id" and name[:6].lower() != "x-amz-"}
    is_of_bucket = call.method == "GET" and bool(call.bucket) and not call.key
    return is_of_bucket and names <= s3_listing.PARAMETERS


class Lister:
    def __init__(self, native: Native) -> None:
        self._native = native

    def every_object(self, bucket: str, prefix: str, start_after: str) -> Pages:
        """A cluster keeps its backend's order, and does not say what store that is."""
        return in_key_order(self._as_sent(bucket, prefix), start_after)

    async def one_page(self, bucket: str, asked: PageQuery) -> ListingPage:
        sent_at = time.monotonic_ns()
        query = Query(asked.prefix, "/" if asked.is_shallow else "", limit=asked.limit)
        page = await self.page(bucket, query, asked.token)
        objects = [_listed(blob, sent_at) for blob in page.blobs]
        last_key = max((blob.key for blob in page.blobs), default="")
        return ListingPage(objects, [], last_key, page.token, is_seekable=False)

    async def answer(self, call: Call) -> Answer:
        """To a client's ListObjects. Of a `Cloud`, the facade needs only `page` for that."""
        try:
            return await s3_listing.list_objects(cast(Cloud, self), Request(call))
        except S3Error as error:
            return document("Error", error_fields(error), status=error.status)

    async def page(self, bucket: str, query: Query, token: str = "") -> Page:
        """Our token is the last folder that was given, in hex, a dot, and the cluster's token."""
        given, _, token = token.partition(".")
        page = await fetch_page(
            self._native,
            bucket,
            query.prefix,
            token,
            query.limit,
            may_be_shallow=query.delimiter == "/",
        )
        blobs, folders = [], set()
        for entry in page.entries or ():
            is_folder = entry.flags & _IS_FOLDER
            name = entry.name.removesuffix("/") + "/" if is_folder else entry.name
            if entry.flags & _STATUS_BITS or not name.startswith(query.prefix):
                continue
            cut = name.find(query.delimiter, len(query.prefix)) if query.delimiter else -1
            if cut >= 0:
                folders.add(name[: cut + len(query.delimiter)])
            elif not is_folder:  # a cluster cannot read a folder's marker, so that is no object
                blobs.append(_blob(entry))
        last = max(folders).encode().hex() if folders else given
        following = page.continuation_token and f"{last}.{_past_folder(page, folders)}"
        return Page(blobs, [it for it in folders if it.encode().hex() != given], following)

    async def _as_sent(self, bucket: str, prefix: str) -> AsyncGenerator[list[Listed], None]:
        began_at = time.monotonic_ns()  # with no order, any page might have had a key
        query = Query(prefix, limit=PAGE_KEYS)
        async with aclosing(s3_listing.walk(cast(Cloud, self), bucket, query)) as pages:
            async for page, _ in pages:
                yield [_listed(blob, began_at) for blob in page.blobs]


def _past_folder(page: NativePage, folders: set[str]) -> str:
    """The page's token. One that is a key inside a folder moves on to that folder's end."""
    token, folder = page.continuation_token, max(folders, default="")
    is_key = bool(page.entries and page.entries[-1].name == token)
    is_inside = bool(folder) and token != folder and token.startswith(folder)
    return max(token, folder + _LAST_CHARACTER) if is_key and is_inside else token


def _blob(entry: Entry) -> Blob:
    custom = dict(_CUSTOM_FIELD.findall(entry.custom))
    etag = steady_etag(custom.get("ETag", entry.checksum))
    modified = _UNKNOWN_TIME
    with suppress(ValueError):
        modified = datetime.fromisoformat(custom.get("LastModified", entry.atime))
    attributes = Attributes(entry.size, etag=normalise.etag(etag))
    return Blob(entry.name, attributes, etag and f'"{etag}"', modified, "", Labels())


def _listed(blob: Blob, sent_at: int) -> Listed:
    modified = timestamp(blob.modified)
    return Listed(blob.key, blob.attributes, modified, sent_at, blob.etag.strip('"'))
