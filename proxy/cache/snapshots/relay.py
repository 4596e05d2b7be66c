"""The calls that the cache does not answer, when they go through a snapshot."""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from dataclasses import replace
from urllib.parse import quote, unquote

from proxy.cache.snapshots import listing
from proxy.cache.snapshots.errors import (
    GONE_STATUSES,
    VersionGoneError,
    frozen_write,
    not_in_snapshot,
)
from proxy.freshness import normalise
from proxy.origin.facade.documents import answer, document
from proxy.origin.facade.listing import PARAMETERS
from proxy.origin.protocol import Answer, Call, Headers, Origin
from proxy.store.snapshots.model import FrozenObject
from proxy.store.snapshots.snapshot import Snapshot

_READS = ("GET", "HEAD", "OPTIONS")
_COPY_SOURCE = "x-amz-copy-source"
# These are about an object's settings, which a snapshot does not freeze, and carry no ETag.
_SETTINGS = frozenset({"acl", "tagging", "retention", "legal-hold", "uploadId"})


def refuse_writes(snapshot: Snapshot | None, call: Call, keys: Iterable[str] = ()) -> None:
    """Raises `SnapshotError` if the call writes to its own frozen key, or to one of `keys`."""
    names = {name for name, _ in call.query} - {"x-id"}
    if snapshot is None or call.method in _READS or "select" in names:
        return
    if call.method == "DELETE" and not call.key and not names:
        raise frozen_write(snapshot.info, "")
    refuse_keys(snapshot, (call.key, *keys))


def refuse_keys(snapshot: Snapshot | None, keys: Iterable[str]) -> None:
    for key in keys:
        if snapshot and key and snapshot.covers(key):
            raise frozen_write(snapshot.info, key)


def copy_source_bucket(call: Call) -> str | None:
    source = _header(call.headers, _COPY_SOURCE)
    return unquote(source).lstrip("/").partition("/")[0] if source else None


def with_frozen_source(snapshot: Snapshot, call: Call) -> Headers:
    """The headers of a copy out of the snapshot's bucket, tied to the version that it names."""
    path, _, version = (_header(call.headers, _COPY_SOURCE) or "").partition("?")
    key = unquote(path).lstrip("/").partition("/")[2]
    if version or not snapshot.covers(key):
        return call.headers
    if (frozen := snapshot.find(key)) is None:
        raise not_in_snapshot(key)
    if frozen.version_id:
        tie = _COPY_SOURCE, f"{path}?versionId={quote(frozen.version_id, safe='')}"
    else:
        tie = f"{_COPY_SOURCE}-if-match", f'"{frozen.etag}"'
    return [*(pair for pair in call.headers if pair[0].lower() != tie[0]), tie]


@asynccontextmanager
async def relay_through(snapshot: Snapshot, origin: Origin, call: Call) -> AsyncIterator[Answer]:
    refuse_writes(snapshot, call)
    names = {name for name, _ in call.query if not name.lower().startswith("x-")}
    if not call.key and (own := await _about_bucket(snapshot, origin, call, names)):
        yield own
        return
    is_frozen = call.key and snapshot.covers(call.key) and call.method != "OPTIONS"
    frozen = None
    if is_frozen and "versionId" not in names:
        if (frozen := snapshot.find(call.key)) is None:
            raise not_in_snapshot(call.key)
        call = _tied_to(frozen, call, by_etag=names.isdisjoint(_SETTINGS))
    async with origin.relay(call) as given:
        if frozen and names.isdisjoint(_SETTINGS) and (cause := _why_gone(frozen, call, given)):
            raise VersionGoneError(snapshot.info, frozen, cause)
        yield given


async def _about_bucket(
    snapshot: Snapshot, origin: Origin, call: Call, names: set[str]
) -> Answer | None:
    """Clients ask these before they read, and must get by without the origin."""
    if call.method == "HEAD" and not names:
        return answer()
    if call.method == "GET" and names == {"location"}:
        return document("LocationConstraint", "")  # we take a signature for any region
    if call.method == "GET" and not names.difference(PARAMETERS, ("metadata", "allow-unordered")):
        return await listing.list_objects(snapshot, origin, call)
    return None


def _tied_to(frozen: FrozenObject, call: Call, *, by_etag: bool) -> Call:
    if frozen.version_id:
        return replace(call, query=[*call.query, ("versionId", frozen.version_id)])
    if not by_etag or _header(call.headers, "if-match"):  # the answer's ETag is checked anyway
        return call
    return replace(call, headers=[*call.headers, ("If-Match", f'"{frozen.etag}"')])


def _why_gone(frozen: FrozenObject, call: Call, given: Answer) -> str | None:
    etag = normalise.etag(_header(given.headers, "etag"))
    if given.status < 400:
        return "it has changed" if etag and not frozen.is_held_by(frozen.size, etag) else None
    is_ours = _header(call.headers, "if-match") == f'"{frozen.etag}"'
    if given.status == 412 and not is_ours:
        return None  # the client's own condition has failed
    return f"it answers {given.status}" if given.status in GONE_STATUSES else None


def _header(headers: Headers, wanted: str) -> str | None:
    return next((value for name, value in headers if name.lower() == wanted), None)
