"""Lists an account with a hierarchical namespace in S3's order.

Such an account sorts `/` lowest, so `train.csv` and `train-2/a` come after all of `train/`, where
S3 has them before. A key can be late in only that way: it is a folder's name, then a character
below `/`. So before a listing enters a folder we ask whether there are such keys. If there are,
it makes a detour to list their prefix, and then takes up the page that it left.

The token holds all of the state, so any worker can go on from it.
"""

import sys
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import msgspec

from proxy.origin.facade.cloud import Page, Query
from proxy.origin.facade.request import invalid_argument
from proxy.origin.s3.page import bad_listing

# Gives one of Azure's own pages, for a query and a marker.
Fetch = Callable[[Query, str], Awaitable[Page]]

_OURS = "ordered:"
_GREATEST = chr(sys.maxunicode)


class _Listing(NamedTuple):
    """One of Azure's listings, and how far it has come."""

    suffix: str  # what its prefix adds to the query's
    start: str = ""
    marker: str = ""


class _State(NamedTuple):
    after: str  # no name up to this one is still to be given
    listings: list[_Listing]  # each is a detour from the one before it


def is_ordered_token(token: str) -> bool:
    return token.startswith(_OURS)


async def ordered_page(fetch: Fetch, query: Query, token: str) -> Page:
    """The query's delimiter is `/` or none. Only the last page can be empty."""
    after, listings = _decode(token) if token else _first_state(query)
    while True:
        listing = listings.pop()
        own = query._replace(prefix=query.prefix + listing.suffix, start=listing.start)
        page = await _fetch(fetch, own, listing.marker)
        names = {name for name in _names_in(page) if name > after}
        late = ""
        if page.token and names:
            late = await _late_prefix(fetch, own.prefix, max(names), after)
        if late:
            names = {name for name in names if name < late}
            listings += [listing, _Listing(late.removeprefix(query.prefix))]
        after = max(names, default=after)
        if not page.token:
            after = max(after, own.prefix + _GREATEST)
        elif not late:
            listings.append(_following(listing, own, page, after))
        if names or not listings:
            blobs = sorted((it for it in page.blobs if it.key in names), key=lambda it: it.key)
            following = _OURS + msgspec.json.encode(_State(after, listings)).decode()
            prefixes = sorted(names.intersection(page.prefixes))
            return Page(blobs, prefixes, following if listings else "")


def _first_state(query: Query) -> _State:
    """A start such as `train.csv` is in the middle of a detour, since `train/` is still to come."""
    if not query.start.startswith(query.prefix):
        return _State(query.start, [_Listing("")])
    rest = query.start.removeprefix(query.prefix)
    level = rest.partition("/")[0] if query.delimiter else rest
    listings, suffix = [], ""
    for at, character in enumerate(level):
        if character < "/":
            listings.append(_Listing(suffix, query.prefix + level[:at]))
            suffix = level[: at + 1]
    return _State(query.start, [*listings, _Listing(suffix, query.prefix + level)])


def _following(listing: _Listing, own: Query, page: Page, after: str) -> _Listing:
    """The next page, or a jump over the keys that a detour has given already."""
    last = max(_names_in(page), key=lambda name: name.split("/"), default="")
    # With a delimiter, a jump over `train.` might also pass over `train/`.
    jumpable = "." if own.delimiter else "/"
    for at in range(len(own.prefix), len(last)):
        if last[at] < jumpable and last[: at + 1] + _GREATEST <= after:
            start = last[:at] + ("0" if last[at] == "." else chr(ord(last[at]) + 1))
            if start.split("/") > listing.start.split("/"):  # or else Azure ignored the last jump
                return _Listing(listing.suffix, start)
            break
    return listing._replace(marker=page.token)


async def _late_prefix(fetch: Fetch, prefix: str, greatest: str, after: str) -> str:
    """The least prefix of keys that belong before `greatest` but may be listed after it."""
    for at in range(len(prefix), len(greatest)):
        is_new_folder = greatest[at] == "/" and greatest[: at + 1] > after
        if is_new_folder and (late := await _beside(fetch, greatest[:at], after)):
            return late
    return ""


async def _beside(fetch: Fetch, folder: str, after: str) -> str:
    """The least prefix that is the folder's name and a character below `/`, and has keys left."""
    candidates = [folder + chr(code) for code in range(ord("/"))]
    wanted = [each for each in candidates if each + _GREATEST > after]
    if not wanted:
        return ""
    query, marker = Query(folder, "/", "" if wanted == candidates else wanted[0]), ""
    while True:
        page = await _fetch(fetch, query, marker)
        found = {name[: len(folder) + 1] for name in _names_in(page)}
        if late := found.intersection(wanted):
            return min(late)
        if not page.token or max(found, default="") > f"{folder}/":
            return ""
        marker = page.token


async def _fetch(fetch: Fetch, query: Query, marker: str) -> Page:
    page = await fetch(query, marker)
    if marker and page.token == marker:
        raise bad_listing("goes round in a loop")
    return page


def _names_in(page: Page) -> list[str]:
    return [*(blob.key for blob in page.blobs), *page.prefixes]


def _decode(token: str) -> _State:
    try:
        state = msgspec.json.decode(token.removeprefix(_OURS), type=_State)
    except msgspec.DecodeError:
        state = None
    if not (state and state.listings):
        raise invalid_argument("The continuation token is not one of ours.")
    return state
