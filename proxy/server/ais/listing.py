"""One page of a bucket's listing. The token is the page's last key, so no state is kept."""

import secrets
from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial
from typing import Annotated

import msgspec
from aiohttp import web

from proxy.cache.buckets.buckets import Bucket
from proxy.cache.cache import Cache
from proxy.cache.validation.listing_merge import merge_listing
from proxy.freshness.attributes import Attributes
from proxy.freshness.observation import Observation
from proxy.origin.protocol import Listed
from proxy.server.ais.call import AisCall, parse_options
from proxy.server.ais.errors import unsupported
from proxy.server.ais.reads import checksum_of
from proxy.store.maintenance.listing import list_cached

_MAX_PAGE = 10_000

_ONLY_CACHED = 1 << 0
_NOT_CACHED = 1 << 9
_NO_FOLDERS = 1 << 13
# These only let a cluster save work: on an entry's fields, or on its own table of buckets.
_HINTS = sum(1 << bit for bit in (4, 5, 6, 7, 8, 10))
_KNOWN_FLAGS = _ONLY_CACHED | _NOT_CACHED | _NO_FOLDERS | _HINTS
_ENTRY_IS_CACHED = 1 << 6


class _Options(msgspec.Struct):
    prefix: str = ""
    pagesize: Annotated[int, msgspec.Meta(ge=1)] = _MAX_PAGE
    uuid: str = ""
    props: str = ""  # every entry has all that we know
    continuation_token: str = ""
    start_after: str = ""
    flags: Annotated[int, msgspec.Meta(ge=0)] = 0


class _Entry(msgspec.Struct, omit_defaults=True, gc=False):
    name: str = msgspec.field(name="n")
    size: int = msgspec.field(name="s")
    checksum: str = msgspec.field(name="cs", default="")
    version: str = msgspec.field(name="v", default="")
    flags: int = msgspec.field(name="f", default=0)


_Batches = AsyncGenerator[list[_Entry], None]


class Listing:
    def __init__(self, cache: Cache) -> None:
        self._store = cache.store
        self._views = cache.views
        self._listings = cache.listings

    async def page(self, call: AisCall, value: object) -> web.Response:
        call.accept()
        options = parse_options(value, _Options)
        if unknown := options.flags & ~_KNOWN_FLAGS:
            raise unsupported(f"the listing flag 1 << {unknown.bit_length() - 1}")
        size, entries = min(options.pagesize, _MAX_PAGE), []
        seen: list[Observation] = []
        bucket = self._views.get(call.bucket, call.snapshot)
        sent_at = self._store.volume.shared.now()
        view = self._cached if options.flags & _ONLY_CACHED else partial(self._remote, seen)
        start_after = options.continuation_token or options.start_after
        async with aclosing(view(bucket, options.prefix, start_after)) as batches:
            async for batch in batches:
                entries += [entry for entry in batch if _is_wanted(entry, options.flags)]
                # One more than a page, since the SDK fails on an empty page after a token.
                if len(entries) > size:
                    break
        await self._listings.follow(bucket, seen, sent_at, may_confirm=True)
        page = {
            "UUID": options.uuid or secrets.token_hex(5),
            "ContinuationToken": entries[size - 1].name if len(entries) > size else "",
            "Flags": 0,
            "Entries": entries[:size],
        }
        return web.Response(body=msgspec.msgpack.encode(page), content_type="application/msgpack")

    async def _cached(self, bucket: Bucket, prefix: str, start_after: str) -> _Batches:
        pages = list_cached(self._store, bucket.name, prefix, start_after=start_after)
        async with aclosing(pages):
            async for page in pages:
                yield [_entry(each.key, each.attributes, True) for each in page if each.is_whole]

    async def _remote(
        self, seen: list[Observation], bucket: Bucket, prefix: str, start_after: str
    ) -> _Batches:
        """Adds to `seen` what the origin says of each key."""
        fresh = bucket.properties.validates
        batches = merge_listing(self._store, bucket, prefix, start_after=start_after, fresh=fresh)
        async with aclosing(batches):
            async for batch in batches:
                seen += [_observation(each.listed) for each in batch if each.listed]
                yield [
                    _entry(key, listed.attributes, bool(cached and cached.is_whole))
                    for key, listed, cached, *_ in batch
                    if listed
                ]


def _observation(listed: Listed) -> Observation:
    facts = listed.attributes
    return Observation(listed.key, facts.size, facts.etag, facts.version, listed.last_modified)


def _entry(key: str, attributes: Attributes, is_cached: bool) -> _Entry:
    checksum = checksum_of(attributes)[1] or attributes.etag or ""
    flags = _ENTRY_IS_CACHED if is_cached else 0
    return _Entry(key, attributes.size, checksum, attributes.version or "", flags)


def _is_wanted(entry: _Entry, flags: int) -> bool:
    if flags & _NO_FOLDERS and entry.name.endswith("/") and not entry.size:
        return False
    return not (flags & _NOT_CACHED and entry.flags & _ENTRY_IS_CACHED)
