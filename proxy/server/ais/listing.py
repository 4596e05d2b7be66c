"""One page of a bucket's listing. The token is the page's last name, so no state is kept."""

import re
import secrets
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from functools import partial
from typing import Annotated

import msgspec
from aiohttp import web

from proxy.archives.listing import EXTENSIONS, is_shard, list_members
from proxy.cache.buckets.buckets import Bucket
from proxy.cache.cache import Cache
from proxy.cache.validation.listing_merge import merge_listing
from proxy.errors import NotFoundError
from proxy.freshness.attributes import Attributes
from proxy.freshness.observation import Observation
from proxy.origin.protocol import Listed, ObjectRef
from proxy.server.ais.call import AisCall, parse_options
from proxy.server.ais.errors import unsupported
from proxy.server.ais.folders import with_folders
from proxy.server.ais.reads import checksum_of, is_cached
from proxy.server.http.target import check_key_length
from proxy.store.maintenance.listing import list_cached

_MAX_PAGE = 10_000

_ONLY_CACHED = 1 << 0
_WITH_MEMBERS = 1 << 3
_NOT_CACHED = 1 << 9
_NO_RECURSION = 1 << 11
_NO_FOLDERS = 1 << 13
# These only let a cluster save work: on an entry's fields, or on its own table of buckets.
_HINTS = sum(1 << bit for bit in (4, 5, 6, 7, 8, 10))
_KNOWN_FLAGS = _ONLY_CACHED | _WITH_MEMBERS | _NOT_CACHED | _NO_RECURSION | _NO_FOLDERS | _HINTS
_ENTRY_IS_CACHED = 1 << 6
_ENTRY_IS_MEMBER = 1 << 7
_ENTRY_IS_FOLDER = 1 << 8

# Members follow their shard, even if another key sorts between them. So a token that lies within
# a shard has this between the shard's key and the last member's name.
_IN_SHARD = "\0"
_PREFIX_IN_SHARD = re.compile(
    f"(.+?(?:{'|'.join(map(re.escape, EXTENSIONS))}))/(.*)", re.IGNORECASE | re.DOTALL
)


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
        self._cache = cache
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
        if options.flags & _WITH_MEMBERS:
            start_after = start_after.partition(_IN_SHARD)[0]
        following = partial(view, bucket, options.prefix)
        if options.flags & _NO_RECURSION:
            following = partial(with_folders, following, _folder, options.prefix)
        async with aclosing(following(start_after)) as batches:
            async for batch in batches:
                entries += [entry for entry in batch if _is_wanted(entry, options.flags)]
                # One more than a page, since the SDK fails on an empty page after a token.
                if len(entries) > size:
                    break
        await self._listings.follow(bucket, seen, sent_at, may_confirm=True)
        token = entries[size - 1].name if len(entries) > size else ""
        if options.flags & _WITH_MEMBERS:
            entries, token = await self._with_members(call, options, entries, size)
        page = {
            "UUID": options.uuid or secrets.token_hex(5),
            "ContinuationToken": token,
            "Flags": 0,
            "Entries": entries[:size],
        }
        return web.Response(body=msgspec.msgpack.encode(page), content_type="application/msgpack")

    async def _with_members(
        self, call: AisCall, options: _Options, objects: list[_Entry], size: int
    ) -> tuple[list[_Entry], str]:
        """The page with each shard's members after it, and its token."""
        found: list[tuple[_Entry, str]] = []  # each with the token for the entries after it

        async def add_members(key: str, flags: int, prefix: str = "", after: str = "") -> None:
            call.grant.require(call.bucket, key)
            ref, most = ObjectRef(call.bucket, key), size + 1 - len(found)
            with suppress(NotFoundError):  # it has been deleted, or was only part of a prefix
                for name, length in await list_members(
                    self._cache, ref, most, prefix=prefix, after=after, snapshot=call.snapshot
                ):
                    entry = _Entry(f"{key}/{name}", length, flags=flags | _ENTRY_IS_MEMBER)
                    found.append((entry, key + _IN_SHARD + name))

        if begun := _begun_shard(options):
            key, prefix, after = begun
            check_key_length(key)
            flags = _ENTRY_IS_CACHED * is_cached(self._cache, ObjectRef(call.bucket, key))
            await add_members(key, flags, prefix, after)
        for entry in objects:
            has_members = is_shard(entry.name)
            found.append((entry, entry.name + _IN_SHARD * has_members))
            if len(found) > size:
                break
            if has_members:
                await add_members(entry.name, entry.flags)
        return [entry for entry, _ in found], found[size - 1][1] if len(found) > size else ""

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


def _begun_shard(options: _Options) -> tuple[str, str, str] | None:
    """The shard that the page starts within: its key, the members' prefix, and the last given."""
    start = options.continuation_token or options.start_after
    key, is_in_shard, after = start.partition(_IN_SHARD)
    named = _PREFIX_IN_SHARD.fullmatch(options.prefix)
    if named and (not start or (is_in_shard and key == named[1])):
        return named[1], named[2], after
    return (key, "", after) if is_in_shard and is_shard(key) else None


def _observation(listed: Listed) -> Observation:
    facts = listed.attributes
    return Observation(listed.key, facts.size, facts.etag, facts.version, listed.last_modified)


def _entry(key: str, attributes: Attributes, is_whole: bool) -> _Entry:
    checksum = checksum_of(attributes)[1] or attributes.etag or ""
    flags = _ENTRY_IS_CACHED if is_whole else 0
    return _Entry(key, attributes.size, checksum, attributes.version or "", flags)


def _folder(name: str) -> _Entry:
    return _Entry(name, 0, flags=_ENTRY_IS_FOLDER)


def _is_wanted(entry: _Entry, flags: int) -> bool:
    if flags & _NO_FOLDERS and entry.name.endswith("/") and not entry.size:
        return False
    return not (flags & _NOT_CACHED and entry.flags & _ENTRY_IS_CACHED)
