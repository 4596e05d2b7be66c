"""Listings through a snapshot: the frozen keys as frozen, and any others from the origin."""

import asyncio
import base64
import re
import sys
from collections.abc import Callable
from contextlib import aclosing

import msgspec

from proxy.cache.snapshots.unfrozen import (
    RefusedListingError,
    UnfrozenEntries,
    common_prefix,
    frozen_prefix,
    past_frozen,
)
from proxy.origin.facade.documents import write, written_document
from proxy.origin.facade.listing import ListRequest
from proxy.origin.facade.request import invalid_argument
from proxy.origin.protocol import Answer, Call, Listed, Origin, Pages
from proxy.store.snapshots.model import FrozenObject
from proxy.store.snapshots.snapshot import Snapshot

_PAGE_KEYS = 1000
# A snapshot says nothing of what the origin has now, so its listings are older than any copy.
_NEVER_SENT = 0
_TOKEN_MARK = b"after:"
_SURROGATES = range(0xD800, 0xE000)
_is_plain = re.compile(r"[A-Za-z0-9_./:~-]*").fullmatch


async def list_objects(snapshot: Snapshot, origin: Origin, call: Call) -> Answer | None:
    """A page of ListObjects, V1 or V2, in key order. None if it touches no frozen prefix."""
    query = dict(call.query)
    if not _touches(snapshot, query.get("prefix", "")):
        return None
    asked = ListRequest(call.bucket, query)
    after = _position(asked)
    # One entry more than the page holds tells whether another page follows.
    entries = await asyncio.to_thread(_frozen_entries, snapshot, asked, after, asked.most + 1)
    if _needs_origin(snapshot, asked, after, list(entries)):
        try:
            unfrozen = UnfrozenEntries(snapshot, origin, call, asked)
            entries |= await unfrozen.first(asked.most + 1, after)
        except RefusedListingError as refusal:
            return refusal.answer
    names = sorted(entries)[: asked.most]
    last = names[-1] if names else ""
    token = _token_for(last) if names and len(entries) > len(names) else None
    # S3 gives the objects first, and then the common prefixes.
    elements = sorted((entries[name] for name in names), key=_is_common_prefix)
    head = write(asked.head(len(names), last, token))
    return written_document("ListBucketResult", head + "".join(elements))


def list_pages(
    snapshot: Snapshot,
    origin: Origin,
    bucket: str,
    prefix: str,
    *,
    start_after: str = "",
    fresh: bool = False,
) -> Pages:
    """The same view for `Origin.list`."""

    def at_origin(after: str) -> Pages:
        return origin.list(bucket, prefix, start_after=after, fresh=fresh)

    if not _touches(snapshot, prefix):
        return at_origin(start_after)
    frozen = frozen_pages(snapshot, prefix, start_after)
    if prefix.startswith(snapshot.info.prefixes):
        return frozen
    return _merged(frozen, _unfrozen_pages(snapshot, at_origin, start_after))


async def frozen_pages(snapshot: Snapshot, prefix: str = "", start_after: str = "") -> Pages:
    """Only the snapshot's own objects."""
    _check_text(prefix + start_after)
    while page := await asyncio.to_thread(snapshot.page, prefix, _next(start_after), _PAGE_KEYS):
        start_after = page[-1].key
        yield [Listed(each.key, each.attributes, each.last_modified, _NEVER_SENT) for each in page]


def _touches(snapshot: Snapshot, prefix: str) -> bool:
    frozen = snapshot.info.prefixes
    return prefix.startswith(frozen) or any(each.startswith(prefix) for each in frozen)


def _needs_origin(snapshot: Snapshot, asked: ListRequest, after: str, names: list[str]) -> bool:
    """Not if the listing, or this page of it, begins and ends within one frozen prefix."""
    if asked.prefix.startswith(snapshot.info.prefixes):
        return False
    within = frozen_prefix(snapshot, after)
    return within is None or len(names) <= asked.most or not names[-1].startswith(within)


def _position(asked: ListRequest) -> str:
    """The key or common prefix that the page follows."""
    _check_text(asked.prefix + asked.delimiter + asked.start_after)
    if not asked.token:
        return asked.start_after
    try:
        token = base64.b64decode(asked.token, b"-_", validate=True)
        if token.startswith(_TOKEN_MARK):
            return token.removeprefix(_TOKEN_MARK).decode()
    except ValueError:
        pass
    raise invalid_argument("The continuation token is not from a listing of a snapshot.")


def _token_for(last: str) -> str:
    return base64.urlsafe_b64encode(_TOKEN_MARK + last.encode()).decode()


def _check_text(text: str) -> None:
    try:
        text.encode()
    except UnicodeError:
        raise invalid_argument("A listing's prefix, delimiter and start must be UTF-8.") from None


def _frozen_entries(
    snapshot: Snapshot, asked: ListRequest, after: str, count: int
) -> dict[str, str]:
    """The first keys and common prefixes that are greater than `after`, with their XML. Blocks."""
    if not asked.delimiter:
        return _contents(snapshot.page(asked.prefix, _next(after), count), asked)
    entries: dict[str, str] = {}
    first: str | None = _next(after)
    rows = count
    while first is not None and len(entries) < count:
        page = snapshot.page(asked.prefix, first, rows)
        folders = [common_prefix(each.key, asked.prefix, asked.delimiter) for each in page]
        loose = [each for each, folder in zip(page, folders, strict=True) if not folder]
        found = _contents(loose, asked)
        for folder in set(folders):
            if folder > after:
                found[folder] = write([("CommonPrefixes", [("Prefix", asked.encode(folder))])])
        entries |= sorted(found.items())[: count - len(entries)]
        if len(page) < rows:
            break
        first = _next_outside(folders[-1]) if folders[-1] else _next(page[-1].key)
        # Among large folders, all rows but the first of each would be read for nothing.
        rows = min(2 * len(found) + 1, count - len(entries))
    return entries


def _contents(objects: list[FrozenObject], asked: ListRequest) -> dict[str, str]:
    """One template for each object, since `write` is too slow for a page of them."""
    keys = [each.key for each in objects]
    if not _is_plain("".join([each.key + each.etag + each.last_modified for each in objects])):
        objects = [_escaped(each, asked) for each in objects]
    return {
        key: f"<Contents><Key>{each.key}</Key><LastModified>{each.last_modified}</LastModified>"
        f"<ETag>&quot;{each.etag}&quot;</ETag><Size>{each.size}</Size>"
        "<StorageClass>STANDARD</StorageClass></Contents>"
        for key, each in zip(keys, objects, strict=True)
    }


def _escaped(frozen: FrozenObject, asked: ListRequest) -> FrozenObject:
    key = asked.encode(frozen.key) if asked.is_encoded else write(frozen.key)
    if _is_plain(frozen.etag + frozen.last_modified):
        return msgspec.structs.replace(frozen, key=key)
    return FrozenObject(key, frozen.size, write(frozen.etag), write(frozen.last_modified))


def _is_common_prefix(xml: str) -> bool:
    return xml.startswith("<CommonPrefixes>")


def _next(key: str) -> str:
    """The least text that is greater than the key."""
    return key + "\0"


def _next_outside(folder: str) -> str | None:
    """The least text that is greater than every key in the folder, if there is one."""
    if not (stem := folder.rstrip(chr(sys.maxunicode))):
        return None
    code = ord(stem[-1]) + 1
    return stem[:-1] + chr(_SURROGATES.stop if code in _SURROGATES else code)


async def _unfrozen_pages(
    snapshot: Snapshot, at_origin: Callable[[str], Pages], after: str
) -> Pages:
    start: str | None = past_frozen(snapshot, after) or after
    while start is not None:
        async with aclosing(at_origin(start)) as pages:
            start, previous = None, None
            async for page in pages:
                if kept := [each for each in page if not snapshot.covers(each.key)]:
                    yield kept
                if not page:
                    continue
                # The pages of a listing that had to be sorted all have one time. They are paid
                # for, and to begin again would fetch all of them once more.
                is_fetched = previous is not None and previous != page[-1].sent_at
                if is_fetched and (start := past_frozen(snapshot, page[-1].key)):
                    break
                previous = page[-1].sent_at


async def _merged(frozen: Pages, unfrozen: Pages) -> Pages:
    """Neither may have an empty page."""
    async with aclosing(frozen), aclosing(unfrozen):
        ours, theirs = await anext(frozen, None), await anext(unfrozen, None)
        while ours and theirs:
            bound = min(ours[-1].key, theirs[-1].key)
            ready = [each for each in ours + theirs if each.key <= bound]
            yield sorted(ready, key=lambda each: each.key)
            ours = [each for each in ours if each.key > bound] or await anext(frozen, None)
            theirs = [each for each in theirs if each.key > bound] or await anext(unfrozen, None)
        if rest := ours or theirs:
            yield rest
            async for page in frozen if ours else unfrozen:
                yield page
