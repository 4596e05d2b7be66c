"""What a snapshot may hold. Its text goes into XML and headers, and a file may come from anyone."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

from proxy.freshness.names import PLAIN_NAME, split_qualified
from proxy.freshness.normalise import WEAK
from proxy.origin.protocol import MAX_KEY_BYTES
from proxy.store.snapshots.model import MAX_PREFIXES, FrozenObject, SnapshotInfo

_MAX_SIZE = 2**53  # the largest whole number that every reader of JSON keeps exact
_is_token = re.compile(r"[!#-%'-;=?-~]{1,1024}").fullmatch  # visible ASCII but for " & < >
_is_time = re.compile(r"\d{4}-\d\d-\d\dT[\d:.]{8,18}(Z|[+-]\d\d:\d\d)?|", re.ASCII).fullmatch


def check_scope(bucket: str, prefixes: Sequence[str]) -> None:
    """Raises `ValueError`, as the other functions here do."""
    if not (PLAIN_NAME.fullmatch(bucket) or split_qualified(bucket)):
        raise ValueError(f"{bucket[:80]!r} cannot name a bucket")
    if not 1 <= len(prefixes) <= MAX_PREFIXES:
        raise ValueError(f"a snapshot has from 1 to {MAX_PREFIXES:,} prefixes")
    if any(len(prefix.encode()) > MAX_KEY_BYTES for prefix in prefixes):
        raise ValueError(f"a prefix has up to {MAX_KEY_BYTES} bytes")


def check_objects(info: SnapshotInfo, objects: Iterable[FrozenObject]) -> None:
    for each in objects:
        if fault := _fault_of(info, each):
            raise ValueError(f"the object {each.key[:200]!r} {fault}")


def parse_moment(text: str) -> datetime:
    """A time with no zone is in UTC, so that it means the same on every node."""
    try:
        moment = datetime.fromisoformat(text)
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        example = "2026-03-01T12:00:00Z"
        raise ValueError(f"{text[:80]!r} is not a time in ISO 8601, such as {example}") from None


def _fault_of(info: SnapshotInfo, frozen: FrozenObject) -> str | None:
    if not 0 < len(frozen.key.encode()) <= MAX_KEY_BYTES:
        return f"needs a key of 1 to {MAX_KEY_BYTES} bytes"
    if not info.covers(frozen.key):
        return "lies outside the snapshot's prefixes"
    if not 0 <= frozen.size <= _MAX_SIZE:
        return "has an impossible size"
    if not frozen.etag or frozen.etag.startswith(WEAK):
        return "has no strong ETag, so its bytes could not be told from another version's"
    if not _is_token(frozen.etag):
        return "has a malformed ETag"
    if frozen.version_id and not _is_token(frozen.version_id):
        return "has a malformed version id"
    if not _is_time(frozen.last_modified):
        return "has a time that is not in ISO 8601"
    return None
