"""Asks for one page of ListObjectsV2 or of ListObjectVersions, from any place in the listing."""

import time
from contextlib import closing

from proxy.errors import BrokenBodyError
from proxy.origin.protocol import Headers, ListingPage, PageQuery
from proxy.origin.retry_policy import Retries
from proxy.origin.s3.client import Client
from proxy.origin.s3.inventory_page import markers_in, parse_page
from proxy.origin.s3.listing import DIRECTORY_BUCKET, UNORDERED_SERVER
from proxy.origin.s3.page import MAX_PAGE_BYTES, bad_listing
from proxy.origin.s3.reply import Reply
from proxy.origin.s3.request import Request
from proxy.origin.sigv4 import canonical_query


async def fetch_page(
    client: Client, bucket: str, query: PageQuery, headers: Headers
) -> ListingPage:
    request = Request("GET", bucket, "", canonical_query(_parameters(query).items()), headers)
    retries = Retries(client.policy)
    while True:
        sent_at = time.monotonic_ns()
        with closing(await client.send(request)) as reply:
            if reply.status != 200:
                raise reply.error()
            server = reply.header("Server") or ""
            try:
                body = await _whole_body(reply)
                break
            except BrokenBodyError as error:
                if not retries.allow(error):
                    raise
        await retries.pause()
    page = await parse_page(body, query, sent_at)
    is_unordered = server.startswith(UNORDERED_SERVER) or bucket.endswith(DIRECTORY_BUCKET)
    may_skip_keys = is_unordered and (query.versions or query.history)
    return page._replace(is_seekable=not is_unordered, may_skip_keys=may_skip_keys)


def _parameters(query: PageQuery) -> dict[str, str]:
    common = {"encoding-type": "url", "prefix": query.prefix, "max-keys": str(query.limit)}
    if query.is_shallow:
        common["delimiter"] = "/"
    if query.versions or query.history:
        key, version = markers_in(query.token) if query.token else (query.start_after, "")
        common["versions"] = ""
        position = {"key-marker": key, "version-id-marker": version}
    else:
        common["list-type"] = "2"
        start_after = "" if query.token else query.start_after
        position = {"continuation-token": query.token, "start-after": start_after}
    return common | {name: value for name, value in position.items() if value}


async def _whole_body(reply: Reply) -> bytes:
    body = bytearray()
    async for chunk in reply:
        body += chunk
        if len(body) > MAX_PAGE_BYTES:
            raise bad_listing("has a page that is far too long")
    return bytes(body)
