"""Listing a bucket's objects beside their cached copies, and showing the record of one."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from functools import partial
from typing import Any, NamedTuple

from aiohttp import web

from proxy.cache.buckets.buckets import Bucket
from proxy.cache.cache import Cache
from proxy.cache.validation.diff import explain
from proxy.cache.validation.listing_merge import merge_listing
from proxy.errors import RequestError
from proxy.freshness.attributes import Attributes
from proxy.freshness.latest import wants_latest
from proxy.origin.protocol import Listed, ObjectRef
from proxy.server.api.call import BUCKET_PATH, ControlCall, Routes
from proxy.store.maintenance.inspection import read_record
from proxy.store.maintenance.listing import Cached, list_cached
from proxy.store.model.description import Facts

Line = dict[str, Any]
Lines = AsyncGenerator[list[Line], None]

_NO_COPY = dict.fromkeys(("version", "cached_at", "checked_at")) | {
    "cached": False,
    "cached_bytes": 0,
}


class _Scope(NamedTuple):
    bucket: Bucket
    prefix: str
    start_after: str
    fresh: bool


class ObjectRoutes:
    def __init__(self, cache: Cache) -> None:
        self._store = cache.store
        self._buckets = cache.buckets
        self._views: dict[str, Callable[[_Scope], Lines]] = {
            "all": partial(self._remote, with_cached=True),
            "cached": self._cached,
            "not-cached": partial(self._remote, with_cached=False),
            "diff": self._diff,
        }
        self.routes: Routes = {
            f"{BUCKET_PATH}/objects": {"GET": self._list},
            f"{BUCKET_PATH}/object": {"GET": self._show},
        }

    async def _list(self, call: ControlCall, name: str) -> web.StreamResponse:
        query, bucket = call.query, self._buckets.get(name)
        view = self._views.get(query.get("view", "all"))
        if view is None:
            message = f"view must be one of: {', '.join(self._views)}."
            raise RequestError(400, "InvalidArgument", message)
        fresh = wants_latest(query, "") or bucket.properties.validates
        scope = _Scope(bucket, query.get("prefix", ""), query.get("start_after", ""), fresh)
        return await call.stream(view(scope))

    async def _remote(self, scope: _Scope, *, with_cached: bool) -> Lines:
        bucket, prefix, start_after, fresh = scope
        batches = merge_listing(self._store, bucket, prefix, start_after=start_after, fresh=fresh)
        async with aclosing(batches):
            async for batch in batches:
                yield [
                    _remote_line(listed, cached)
                    for _, listed, cached, *_ in batch
                    if listed and (with_cached or not (cached and cached.is_whole))
                ]

    async def _cached(self, scope: _Scope) -> Lines:
        bucket, prefix, start_after, _ = scope
        pages = list_cached(self._store, bucket.name, prefix, start_after=start_after)
        async with aclosing(pages):
            async for page in pages:
                yield [_cached_line(cached, None) for cached in page]

    async def _diff(self, scope: _Scope) -> Lines:
        bucket, prefix, start_after, _ = scope
        batches = merge_listing(self._store, bucket, prefix, start_after=start_after, fresh=True)
        async with aclosing(batches):
            async for batch in batches:
                lines = [_cached_line(each.cached, each.listed) for each in batch if each.cached]
                asked = [explain(bucket, each) for each in batch if each.cached]
                pairs = zip(lines, await asyncio.gather(*asked), strict=True)
                yield [line | difference._asdict() for line, difference in pairs]

    async def _show(self, call: ControlCall, name: str) -> web.Response:
        key = call.query.get("key", "")
        if not key:
            raise RequestError(400, "InvalidArgument", "Name the object, with ?key=KEY.")
        record = await read_record(self._store, ObjectRef(name, key))
        if record is None:
            raise RequestError(404, "NotCached", f"{key!r} of the bucket {name!r} is not cached.")
        entry, cached_at = record
        return web.json_response(
            {
                "bucket": name,
                **_identity(key, entry.facts.attributes),
                **_copy(entry.facts.attributes, entry.stored, cached_at, entry.checked_at),
                "checksums": _checksums(entry.facts),
                "source": entry.source,
                "headers": dict(entry.headers),
            }
        )


def _identity(key: str, attributes: Attributes) -> Line:
    return {"key": key, "size": attributes.size, "etag": attributes.etag}


def _copy(attributes: Attributes, stored: int, cached_at: int, checked_at: int) -> Line:
    return {
        "version": attributes.version,
        "cached": stored == attributes.size,
        "cached_bytes": stored,
        "cached_at": cached_at / 1e9,
        "checked_at": checked_at / 1e9,
    }


def _cached_line(cached: Cached, listed: Listed | None) -> Line:
    return {
        **_identity(cached.key, cached.attributes),
        "last_modified": (listed and listed.last_modified) or None,
        **_copy(cached.attributes, cached.stored, cached.cached_at, cached.checked_at),
    }


def _remote_line(listed: Listed, cached: Cached | None) -> Line:
    identity = _identity(listed.key, listed.attributes)
    if cached:
        return _cached_line(cached, listed) | identity
    return {**identity, "last_modified": listed.last_modified or None, **_NO_COPY}


def _checksums(facts: Facts) -> dict[str, str]:
    attributes = facts.attributes
    compared = {"xxhash": attributes.xxhash, "md5": attributes.md5, "crc32c": attributes.crc32c}
    return {name: value for name, value in compared.items() if value} | dict(facts.digests)
