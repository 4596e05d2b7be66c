"""What the cache needs of a remote store.

Every method raises `OriginError` once its retries are spent, and `NotFoundError` only for an
unambiguous "no such object". `fresh` asks an origin that is itself a cache to validate too.
"""

from collections.abc import AsyncGenerator, AsyncIterable, Coroutine, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple, Protocol, TypeVar

from proxy.freshness.attributes import Attributes
from proxy.origin.ranges import ByteRange, Span

T = TypeVar("T")

# What calling an `async def` gives. A wrapper with nothing to do afterwards returns its origin's,
# since each coroutine in a chain is resumed at every wake-up.
Pending = Coroutine[Any, Any, T]
# Names as the sender spelled them. Bytes that are not UTF-8 are kept as surrogate escapes.
Headers = Sequence[tuple[str, str]]
# Part of a body. A view is of memory that nobody writes to again.
Chunk = bytes | memoryview

# S3's limits.
MAX_KEY_BYTES = 1024
MAX_PARTS = 10_000


class ObjectRef(NamedTuple):
    bucket: str
    key: str
    version_id: str = ""  # empty for whichever version is current


class Digest(NamedTuple):
    """A checksum of the whole object, which a download of it must have."""

    algorithm: str  # crc32, crc32c, crc64nvme, md5, sha1, sha256, ...
    hex: str


@dataclass(frozen=True, slots=True)
class ObjectInfo:
    """One version of an object, less its bytes."""

    attributes: Attributes
    # What S3 would say of the whole object. Nothing of one exchange: no length, date or request id.
    headers: Headers
    digests: Sequence[Digest] = ()
    # This version's If-Match token, which makes `Origin.get` conditional; None if the origin has
    # none. It has nothing to do with the pins that protect objects from eviction.
    pin: str | None = None


class Listed(NamedTuple):
    """What a listing says of an object's current version, which is less than a HEAD would."""

    key: str
    attributes: Attributes
    last_modified: str  # ISO 8601; empty if the origin does not say
    sent_at: int  # by `time.monotonic_ns`, no later than its page was asked for
    etag: str = ""  # as the store spells it, less the quotes


Pages = AsyncGenerator[list[Listed], None]


class PageQuery(NamedTuple):
    prefix: str
    versions: bool = False  # whether to list in the way that names each object's version
    history: bool = False  # whether past versions are wanted too
    start_after: str = ""  # a store may ignore or refuse it
    token: str = ""  # from the page before, of the same query
    limit: int = 1000
    is_shallow: bool = False  # if so, keys with a slash after the prefix may be left out


class Revision(NamedTuple):
    """A version of an object, or a delete marker."""

    listed: Listed
    since: datetime
    is_latest: bool
    is_delete_marker: bool = False
    until: datetime | None = None  # only GCS says when a version ceased to be current


class ListingPage(NamedTuple):
    objects: list[Listed]  # the current ones, unless history was asked for
    revisions: list[Revision]  # if it was. Of two with one key and time, the newer comes first.
    last_key: str  # the greatest that the page came to, current or not; empty if there is none
    token: str  # empty on the last page
    is_seekable: bool  # whether the store is thought to list in key order, from any start
    may_skip_keys: bool = False  # whether following `token` can miss some


class Download(Protocol):
    """The answer to one GET. Whoever holds it must close it."""

    @property
    def info(self) -> ObjectInfo: ...

    @property
    def span(self) -> Span:
        """The bytes that are coming: the whole object, if the origin ignored the range."""

    async def read(self) -> Chunk:
        """The next bytes, or none once all of `span` has come. May raise `BrokenBodyError`."""

    def take_whole(self) -> bytes | None:
        """All of `span`, if it has come already and none has been read. Otherwise it takes none."""

    def close(self) -> None: ...


@dataclass(frozen=True, slots=True)
class Call:
    """An S3 request to be passed on as it is, under the origin's own credentials."""

    method: str
    bucket: str  # empty for the service itself
    key: str  # empty for the bucket itself
    query: Sequence[tuple[str, str]] = ()  # decoded
    headers: Headers = ()
    # A stream is sent once and never retried. Its length is in `headers`.
    body: bytes | AsyncIterable[bytes] = b""


@dataclass(frozen=True, slots=True)
class Answer:
    """The origin's answer to a `Call`, errors included, less the hop-by-hop headers."""

    status: int
    headers: Headers
    body: AsyncIterable[Chunk]  # may raise `BrokenBodyError`
    was_resent: bool = False  # if so, the origin may yet act on an earlier attempt


class Origin(Protocol):
    def source(self, bucket: str) -> str:
        """Provider, endpoint and bucket: equal for two copies only if they came from one place."""

    async def head(self, ref: ObjectRef, *, fresh: bool = False) -> ObjectInfo: ...

    async def get(
        self,
        ref: ObjectRef,
        byte_range: ByteRange | None = None,
        *,
        pin: str | None = None,
        fresh: bool = False,
    ) -> Download:
        """Start a download. Raises `ObjectChangedError` if the If-Match token `pin` is outdated."""

    def list(
        self, bucket: str, prefix: str, *, start_after: str = "", fresh: bool = False
    ) -> Pages:
        """Every object under the prefix, in key order. It ends only if the listing is complete.

        The next page is fetched while this one is used. Close it with `contextlib.aclosing`.
        """

    async def list_page(self, bucket: str, query: PageQuery) -> ListingPage:
        """One page, never from a cache, for a caller that steers the listing itself."""

    def pin_for(self, etag: str) -> str | None:
        """The `pin` with which `get` insists on a `Listed.etag`; None if it cannot."""

    async def keeps_versions(self, bucket: str) -> bool | None:
        """Whether the bucket is versioned; None if we may not ask."""

    def relay(self, call: Call) -> AbstractAsyncContextManager[Answer]: ...

    async def close(self) -> None: ...
