"""Lists a prefix as several ranges at once, which are split off as the listing goes.

The ranges always cover the prefix and never overlap, so each key comes once wherever the splits
fall. That holds only for a store that lists in key order. Any other is listed as one range.
"""

import asyncio
from contextlib import aclosing
from datetime import UTC, datetime
from functools import partial

from proxy.origin.inventory.errors import HistoryUnknownError
from proxy.origin.inventory.key_range import KeyRange
from proxy.origin.inventory.skipped import with_skipped_keys
from proxy.origin.inventory.splitting import split_point
from proxy.origin.protocol import Listed, Origin, PageQuery, Pages
from proxy.origin.s3.page import bad_listing

# At 100 ms a page, this many bring pages faster than one core can store them.
_MOST_RANGES = 24
# A split wastes at most one request, so this keeps the requests within 1.25 times the pages.
_REQUESTS_PER_SPLIT = 5
_KEYS_AROUND_ONE = 100


async def take_inventory(
    origin: Origin, bucket: str, prefix: str, *, versions: bool, as_of: datetime | None = None
) -> Pages:
    """Every object under the prefix once, in any order. It ends only if the listing is complete.

    With `as_of`, these are the versions that were current then. `VersionsRefusedError` comes
    before any page. Close it with `contextlib.aclosing`.
    """
    whole = await _whole_range(origin, bucket, PageQuery(prefix, versions), as_of)
    first = await whole.next_page()
    pages = _in_parallel(whole, prefix, first)
    if whole.may_skip_keys:
        plain = origin.list(bucket, prefix, fresh=True)
        look_up = partial(find_version, origin, bucket, versions=True)
        pages = with_skipped_keys(pages, plain, look_up)
    async with aclosing(pages):
        async for page in pages:
            yield page


async def _in_parallel(part: KeyRange, prefix: str, objects: list[Listed]) -> Pages:
    """Goes on from a range that has had one page, of `objects`."""
    splitter = _Splitter(prefix)
    # A range asks for one page at a time, so a slow consumer holds the listing back.
    asking: dict[asyncio.Task[list[Listed]], KeyRange] = {}
    try:
        while True:
            for each in splitter.going_on(part, has_room=len(asking) + 1 < _MOST_RANGES):
                asking[asyncio.create_task(each.next_page())] = each
            if objects:
                yield objects
            if not asking:
                return
            if not any(task.done() for task in asking):
                await asyncio.wait(asking, return_when=asyncio.FIRST_COMPLETED)
            task = next(task for task in asking if task.done())  # the oldest, so none starves
            part, objects = asking.pop(task), task.result()
    finally:
        for task in asking:
            task.cancel()
        await asyncio.gather(*asking, return_exceptions=True)


async def find_version(
    origin: Origin, bucket: str, key: str, *, versions: bool, as_of: datetime | None = None
) -> Listed | None:
    """What `take_inventory` would say of exactly this key."""
    # A store that lists out of order is read to the end, which must not take in the folder `key/`.
    query = PageQuery(key, versions, is_shallow=True)
    query = query if as_of else query._replace(limit=_KEYS_AROUND_ONE)
    part = await _whole_range(origin, bucket, query, as_of)
    part.until = key
    while not part.is_done:
        if found := await part.next_page():
            return found[0]
    return await find_version(origin, bucket, key, versions=False) if part.may_skip_keys else None


async def _whole_range(
    origin: Origin, bucket: str, query: PageQuery, as_of: datetime | None
) -> KeyRange:
    if as_of:
        if await origin.keeps_versions(bucket) is False:
            raise HistoryUnknownError("it does not keep versions")
        query = query._replace(versions=True, history=True)
        as_of = as_of if as_of.tzinfo else as_of.replace(tzinfo=UTC)
    return KeyRange(origin, bucket, query, as_of)


class _Splitter:
    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._requests = 0
        self._splits = 0
        self._may_split = True
        self._parents_keys: dict[KeyRange, str] = {}  # for ranges that have not split yet

    def going_on(self, part: KeyRange, *, has_room: bool) -> list[KeyRange]:
        """The ranges that are to ask for a page, now that `part` has had one."""
        self._requests += 1
        if self._splits and not part.is_ordered:
            raise bad_listing(f"is out of order near {part.last_key!r}")
        self._may_split &= part.is_ordered and part.heeds_start
        if part.is_done:
            self._parents_keys.pop(part, None)
            return []
        is_due = self._requests >= (self._splits + 1) * _REQUESTS_PER_SPLIT
        if not (self._may_split and has_room and is_due and part.keys):
            return [part]
        earlier = self._parents_keys.pop(part, None)
        point = split_point(self._prefix, part.keys, part.until, earlier)
        if point is None or point <= part.last_key:
            return [part]
        self._splits += 1
        rest = part.split(point)
        self._parents_keys[rest] = part.keys[0]
        return [part, rest]
