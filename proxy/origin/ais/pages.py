"""One page of a native listing, with the keys put back that a cluster leaves out.

In a bucket with no backend, a storage node walks its own directories, and loses keys in two ways:

- If the prefix is a directory's name, it lists that directory alone: `a` gives `a/1` but not `ab`.
- It walks the directory `a` before `a.txt`, which sorts before `a/1`. If a page ends within the
  directory, the next page passes over `a.txt` as a key that has been given already.
"""

import asyncio
from operator import attrgetter

import msgspec

from proxy.origin.ais.native import Native
from proxy.origin.s3.page import bad_listing

# The most that a cluster gives at once. From a cloud it gives that cloud's most.
PAGE_KEYS = 10_000
_MOST_KEYS_PUT_BACK = 20 * PAGE_KEYS
# But for `*`, which a cluster strips from the end of a prefix.
_BEFORE_SLASH = " !\"#$%&'()+,-."
_NO_RECURSION = 1 << 11
_NO_FOLDERS = 1 << 13
_RFC_3339 = "2006-01-02T15:04:05Z07:00"  # as Go spells a format


class Entry(msgspec.Struct, gc=False):
    name: str
    size: int = 0
    checksum: str = ""
    atime: str = ""
    custom: str = msgspec.field(name="custom-md", default="")
    flags: int = 0


class NativePage(msgspec.Struct):
    continuation_token: str
    entries: list[Entry] | None


async def fetch_page(
    native: Native, bucket: str, prefix: str, token: str, limit: int, *, may_be_shallow: bool
) -> NativePage:
    """It may also have entries that are not under the prefix."""
    if await native.has_backend(bucket):
        # Asked for a time of access, a cluster would look up its own copy of each object.
        flags = _NO_RECURSION if may_be_shallow else _NO_FOLDERS
        return await _ask(native, bucket, prefix, token, limit, flags, "name,size,checksum,custom")
    # Here a token is a key. A listing that does not recurse misses keys under most prefixes.
    folder = prefix[: prefix.rfind("/") + 1]
    token = token or ("" if prefix == folder else prefix[:-1])
    page = await _own_page(native, bucket, folder, token, limit, prefix)
    if page.continuation_token[: len(prefix)] > prefix:
        page.continuation_token = ""
    return page


async def _own_page(
    native: Native, bucket: str, prefix: str, token: str, limit: int, wanted: str
) -> NativePage:
    """Every key under `wanted` from `token` up to the page's own token."""
    props = "name,size,checksum,custom,atime"
    page = await _ask(native, bucket, prefix, token, limit, _NO_FOLDERS, props)
    last = page.continuation_token
    folders = [last[:end] for end in range(len(prefix), len(last)) if last[end] == "/"]
    found = {entry.name: entry for entry in page.entries or ()}
    for folder in folders:
        if token.startswith(f"{folder}/"):
            continue  # an earlier page has dealt with it
        starts = [folder + character for character in _BEFORE_SLASH]
        starts = [it for it in starts if it.startswith(wanted) or wanted.startswith(it)]
        for entries in await asyncio.gather(*(_all(native, bucket, it, token) for it in starts)):
            found |= {entry.name: entry for entry in entries}
    return NativePage(last, sorted(found.values(), key=attrgetter("name")))


async def _all(native: Native, bucket: str, prefix: str, token: str) -> list[Entry]:
    entries: list[Entry] = []
    while len(entries) <= _MOST_KEYS_PUT_BACK:
        page = await _own_page(native, bucket, prefix, token, PAGE_KEYS, prefix)
        entries += page.entries or ()
        if not (token := page.continuation_token):
            return entries
    raise bad_listing(f"passes over too many keys under {prefix!r}: list that prefix by itself")


async def _ask(
    native: Native, bucket: str, prefix: str, token: str, limit: int, flags: int, props: str
) -> NativePage:
    # No `uuid` is sent back. A listing that has one forgets its earlier pages, so a request that
    # is repeated could miss keys.
    options = {
        "prefix": prefix,
        "pagesize": limit,
        "continuation_token": token,
        "props": props,
        "time_format": _RFC_3339,
        "flags": str(flags),
    }
    page = await native.listing(bucket, (await native.place_of(bucket)).query, options, NativePage)
    if token and page.continuation_token == token:
        raise bad_listing("goes round in a loop")
    return page
