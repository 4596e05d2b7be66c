"""ListObjectsV2, page after page.

A key that a listing leaves out is taken for deleted. So whatever puts its completeness in doubt
is an error, and never an end.
"""

import asyncio
import time
from contextlib import aclosing, closing

from proxy.errors import BrokenBodyError
from proxy.origin.protocol import Headers, Pages
from proxy.origin.retry_policy import Retries
from proxy.origin.s3.client import Client
from proxy.origin.s3.page import Page, bad_listing, decode_key, read_page
from proxy.origin.s3.request import Request
from proxy.origin.sigv4 import canonical_query
from proxy.origin.sorting import in_key_order

# S3 sends empty pages while it steps over delete markers, each with a new token.
MAX_EMPTY_PAGES = 100_000
_KEYS_PER_TURN = 64
# SeaweedFS lists folder by folder, so `a/b` comes before `a.txt`. Directory buckets keep no order.
UNORDERED_SERVER = "SeaweedFS"
DIRECTORY_BUCKET = "--x-s3"


class Listing:
    def __init__(self, client: Client, bucket: str, prefix: str, headers: Headers) -> None:
        self._client = client
        self._bucket = bucket
        self._prefix = prefix
        self._headers = headers
        self._is_ordered = not bucket.endswith(DIRECTORY_BUCKET)
        self._began_at = time.monotonic_ns()
        self._last_key = ""
        self._idle_tokens: set[str] = set()  # those given since the last key

    async def pages(self, start_after: str) -> Pages:
        skips = bool(start_after) and self._is_ordered
        first = await self._fetch({"start-after": start_after} if skips else {})
        if self._is_ordered:
            self._last_key = start_after
            pages = self._as_sent(first)
        else:
            # In another order, what follows a key is not all that is greater than it.
            first = await self._fetch({}) if skips else first
            pages = in_key_order(self._as_sent(first), start_after)
        async with aclosing(pages):
            async for page in pages:
                yield page

    async def _as_sent(self, page: Page) -> Pages:
        while page.token is not None:
            self._refuse_loop(page.token, is_empty=not page.objects)
            coming = asyncio.create_task(self._fetch({"continuation-token": page.token}))
            try:
                await self._decode_and_check(page)
                yield page.objects
                page = await coming
            finally:
                if not coming.cancel() and not coming.cancelled():
                    coming.exception()  # of a page that nobody may want any more
        await self._decode_and_check(page)
        yield page.objects

    async def _fetch(self, position: dict[str, str]) -> Page:
        query = {"list-type": "2", "encoding-type": "url", "prefix": self._prefix, **position}
        request = Request("GET", self._bucket, "", canonical_query(query.items()), self._headers)
        retries = Retries(self._client.policy)
        while True:
            # With no order, any page might have had a key, so all count from the first.
            sent_at = time.monotonic_ns() if self._is_ordered else self._began_at
            with closing(await self._client.send(request)) as reply:
                if reply.status != 200:
                    raise reply.error()
                server = reply.header("Server") or ""
                if server.startswith(UNORDERED_SERVER) and "continuation-token" not in position:
                    self._is_ordered = False
                try:
                    return await read_page(reply, sent_at)
                except BrokenBodyError as error:
                    if not retries.allow(error):
                        raise
            await retries.pause()

    def _refuse_loop(self, token: str, *, is_empty: bool) -> None:
        if not is_empty:
            self._idle_tokens.clear()
        if token in self._idle_tokens or len(self._idle_tokens) > MAX_EMPTY_PAGES:
            raise bad_listing("goes round in a loop")
        self._idle_tokens.add(token)

    async def _decode_and_check(self, page: Page) -> None:
        """A pass of its own, since a page may say only at its end that its keys are encoded."""
        for position, listed in enumerate(page.objects):
            key = listed.key
            if page.is_encoded and ("%" in key or "+" in key):
                key = decode_key(key)
                page.objects[position] = listed._replace(key=key)
            if key <= self._last_key and self._is_ordered:
                raise bad_listing(f"is out of order: {key!r} follows {self._last_key!r}")
            if not key.startswith(self._prefix):
                raise bad_listing(f"has {key!r}, which is not under {self._prefix!r}")
            self._last_key = key
            if not position % _KEYS_PER_TURN:
                await asyncio.sleep(0)
