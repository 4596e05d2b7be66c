"""ListObjectsV2, page after page.

A key that a listing leaves out is taken for deleted. So whatever puts its completeness in doubt
is an error, and never an end.
"""

import asyncio
from contextlib import closing
from urllib.parse import unquote_plus

from proxy.errors import BrokenBodyError
from proxy.origin.protocol import Headers, Listed, Pages
from proxy.origin.s3.client import Client
from proxy.origin.s3.page import Page, bad_listing, read_page
from proxy.origin.s3.request import Request
from proxy.origin.sigv4 import canonical_query

# S3 sends empty pages while it steps over delete markers, each with a new token.
_MAX_EMPTY_PAGES = 100_000
_KEYS_PER_TURN = 128


class Listing:
    def __init__(
        self, client: Client, bucket: str, prefix: str, start_after: str, headers: Headers
    ) -> None:
        self._client = client
        self._bucket = bucket
        self._prefix = prefix
        self._start_after = start_after
        self._headers = headers
        self._last_key = start_after
        self._idle_tokens: set[str] = set()  # those given since the last key

    async def pages(self) -> Pages:
        coming = asyncio.create_task(self._next_page(None))
        try:
            while True:
                objects, token = await coming
                if token is None:
                    break
                coming = asyncio.create_task(self._next_page(token))
                yield objects
        finally:
            if not coming.cancel() and not coming.cancelled():
                coming.exception()  # of a page that nobody wants any more
        yield objects

    async def _next_page(self, token: str | None) -> tuple[list[Listed], str | None]:
        page = await self._fetch(token)
        await self._decode_in_order(page)
        if page.objects:
            self._idle_tokens.clear()
        if page.token is not None:
            if page.token in self._idle_tokens or len(self._idle_tokens) > _MAX_EMPTY_PAGES:
                raise bad_listing("goes round in a loop")
            self._idle_tokens.add(page.token)
        return page.objects, page.token

    async def _fetch(self, token: str | None) -> Page:
        query = {"list-type": "2", "encoding-type": "url", "prefix": self._prefix}
        if token is not None:
            query["continuation-token"] = token
        elif self._start_after:
            query["start-after"] = self._start_after
        request = Request("GET", self._bucket, "", canonical_query(query.items()), self._headers)
        retries = self._client.retries
        while True:
            with closing(await self._client.send(request)) as reply:
                if reply.status != 200:
                    raise reply.error()
                try:
                    return await read_page(reply)
                except BrokenBodyError:
                    if not retries:
                        raise
            retries -= 1

    async def _decode_in_order(self, page: Page) -> None:
        """A pass of its own, since a page may say only at its end that its keys are encoded."""
        for position, listed in enumerate(page.objects):
            key = listed.key
            if page.is_encoded and ("%" in key or "+" in key):
                key = _decode(key)
                page.objects[position] = Listed(key, listed.attributes, listed.last_modified)
            if key <= self._last_key:
                raise bad_listing(f"is out of order: {key!r} follows {self._last_key!r}")
            if not key.startswith(self._prefix):
                raise bad_listing(f"has {key!r}, which is not under {self._prefix!r}")
            self._last_key = key
            if not position % _KEYS_PER_TURN:
                await asyncio.sleep(0)


def _decode(key: str) -> str:
    try:
        return unquote_plus(key, errors="strict")
    except UnicodeError:
        raise bad_listing(f"has a key that is not UTF-8: {key!r}") from None
