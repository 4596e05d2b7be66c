"""What a snapshot says, and when a cached copy is the object that it names. No I/O."""

import hashlib
from collections.abc import Iterable, Sequence

import msgspec

from proxy.errors import RequestError
from proxy.freshness import normalise
from proxy.freshness.attributes import Attributes
from proxy.freshness.names import parse_snapshot_name

MAX_OBJECTS = 1_000_000_000
MAX_PREFIXES = 1000

# A copy that only a snapshot still wants is filed under a version id that begins with this.
KEPT_MARK = "\x01"


class SnapshotError(RequestError):
    """Its status is never 403, 404 or 410, which some readers take for an empty chunk."""

    def __init__(self, code: str, message: str, status: int = 409) -> None:
        super().__init__(status, code, message)


class FrozenObject(msgspec.Struct, frozen=True, gc=False, omit_defaults=True):
    key: str
    size: int
    etag: str  # as the store spells it, without quotes
    last_modified: str  # ISO 8601, as a listing has it
    version_id: str = ""

    def is_held_by(self, size: int, etag: str | None) -> bool:
        """Whether a copy with this size and normalised ETag has the object's bytes."""
        return size == self.size and (etag == self.etag or etag == normalise.etag(self.etag))

    @property
    def attributes(self) -> Attributes:
        return Attributes(self.size, self.version_id or None, normalise.etag(self.etag))

    @property
    def kept_id(self) -> str:
        """The same in every snapshot that names these bytes, so that they share the copy."""
        return f"{KEPT_MARK}{self.size}:{normalise.etag(self.etag)}"


class SnapshotInfo(msgspec.Struct, frozen=True):
    name: str
    bucket: str
    prefixes: tuple[str, ...]  # sorted, and none lies within another
    created_at: float  # seconds since 1970
    objects: int = 0
    bytes: int = 0
    versioned_objects: int = 0  # those that have a version id
    digest: str = ""
    as_of: str | None = None

    @property
    def folder_keys(self) -> list[str]:
        """The keys that it covers outside its prefixes."""
        keys = (prefix[:-1] for prefix in self.prefixes if prefix.endswith("/"))
        return [key for key in keys if key and not key.startswith(self.prefixes)]

    def covers(self, key: str) -> bool:
        """The folder `a/` covers the key `a` too, which clients probe to learn if it is a file."""
        return key.startswith(self.prefixes) or f"{key}/" in self.prefixes


class ContentDigest:
    """SHA-256 over the bucket, the prefixes and each object's line of JSON, in key order."""

    def __init__(self, bucket: str, prefixes: Sequence[str]) -> None:
        self._hash = hashlib.sha256(msgspec.json.encode([bucket, prefixes]) + b"\n")

    def update(self, objects: Sequence[FrozenObject]) -> None:
        self._hash.update(encode_lines(objects))

    def __str__(self) -> str:
        return f"sha256:{self._hash.hexdigest()}"


encode_lines = msgspec.json.Encoder().encode_lines


def check_name(name: str) -> None:
    try:
        parse_snapshot_name(name)
    except ValueError as error:
        raise SnapshotError("InvalidSnapshotName", f"{error}.", 400) from None


def outermost(prefixes: Iterable[str]) -> tuple[str, ...]:
    """The prefixes in order, less those that lie within another."""
    kept: list[str] = []
    for prefix in sorted(prefixes):
        if not kept or not prefix.startswith(kept[-1]):
            kept.append(prefix)
    return tuple(kept)
