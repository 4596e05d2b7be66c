"""What the facade needs of a cloud. Every method raises `OriginError`, with one of S3's codes."""

from collections.abc import AsyncIterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple, Protocol

from proxy.errors import NotFoundError, OriginError
from proxy.freshness.attributes import Attributes
from proxy.origin.protocol import Download, ObjectRef
from proxy.origin.ranges import ByteRange

# Where unfinished uploads keep their objects. Clients can neither see nor touch it.
HIDDEN = ".warmget-uploads/"
# As the condition of a write, in place of an If-Match token: there must be no such object yet.
ABSENT = "absent"


@dataclass(frozen=True, slots=True)
class Labels:
    """What a writer says of an object."""

    content: Mapping[str, str] = field(default_factory=dict)  # by the names in `CONTENT_HEADERS`
    metadata: Mapping[str, str] = field(default_factory=dict)


class Life(NamedTuple):
    """When a version was the current one."""

    since: datetime
    is_current: bool
    until: datetime | None = None


@dataclass(frozen=True, slots=True)
class Blob:
    """One version of an object. A listing may leave out its labels."""

    key: str
    attributes: Attributes
    etag: str  # quoted
    modified: datetime
    pin: str  # begins with the cloud's scheme, so that no other's can pass for it
    labels: Labels
    life: Life | None = None  # in a listing, if the cloud says


class Query(NamedTuple):
    prefix: str
    delimiter: str = ""
    start: str = ""  # a hint: keys before it are not wanted
    limit: int = 1000
    history: bool = False  # whether past versions are wanted too


class Page(NamedTuple):
    blobs: list[Blob]
    prefixes: list[str]
    token: str  # empty on the last page
    is_seekable: bool = False  # whether `Query.start` is heeded, and keys are in UTF-8's order


class Part(NamedTuple):
    number: int
    md5: str


class Cloud(Protocol):
    """A `condition` is a `Blob.pin`, `ABSENT` or None. A body that raises must leave no object."""

    name: str  # scheme and endpoint, with no secret

    async def stat(self, ref: ObjectRef) -> Blob: ...

    async def open(self, ref: ObjectRef, byte_range: ByteRange | None, pin: str | None) -> Download:
        """Raises `ObjectChangedError` if the version `pin` is no longer current."""

    async def page(self, bucket: str, query: Query, token: str = "") -> Page: ...

    async def buckets(self) -> dict[str, datetime]: ...

    async def keeps_versions(self, bucket: str) -> bool | None: ...

    async def put(
        self, ref: ObjectRef, body: AsyncIterable[bytes], labels: Labels, condition: str | None
    ) -> Blob: ...

    async def delete(self, ref: ObjectRef, condition: str | None = None) -> None: ...

    async def put_part(
        self, ref: ObjectRef, upload: str, number: int, body: AsyncIterable[bytes]
    ) -> str:
        """Returns the part's MD5. Any objects that it needs go under `folder_of(upload)`."""

    async def join(
        self,
        ref: ObjectRef,
        upload: str,
        parts: Sequence[Part],
        labels: Labels,
        condition: str | None,
    ) -> Blob: ...

    async def close(self) -> None: ...


def folder_of(upload: str) -> str:
    return f"{HIDDEN}{upload}/"


def no_such_key(ref: ObjectRef) -> NotFoundError:
    if ref.version_id:
        return NotFoundError(404, "NoSuchVersion", "The specified version does not exist.")
    return NotFoundError(404, "NoSuchKey", "The specified key does not exist.")


def no_such_bucket() -> OriginError:
    return OriginError(404, "NoSuchBucket", "The specified bucket does not exist.")


def invalid_part(part: Part) -> OriginError:
    return OriginError(400, "InvalidPart", f"There is no part {part.number} with that ETag.")


def invalid_range(size: int) -> OriginError:
    headers = {"Content-Range": f"bytes */{size}"}
    return OriginError(416, "InvalidRange", "The range is past the object's end.", headers=headers)


def not_implemented(what: str) -> OriginError:
    return OriginError(501, "NotImplemented", f"warmget does not offer {what} on GCS or Azure.")


_REFUSALS = {
    400: (400, "InvalidRequest"),
    401: (403, "AccessDenied"),
    403: (403, "AccessDenied"),
    408: (504, "GatewayTimeout"),
    409: (409, "OperationAborted"),
    412: (412, "PreconditionFailed"),
    416: (416, "InvalidRange"),
    429: (503, "SlowDown"),
    500: (500, "InternalError"),
    501: (501, "NotImplemented"),
    503: (503, "SlowDown"),
}


def refusal(status: int, reason: str, retry_after: str | None = None) -> OriginError:
    """`reason` is the cloud's own code. Its messages are left out: they may quote credentials."""
    message = f"The origin answered {status} {reason}".rstrip() + "."
    # Clients get the header too, so it must be one that can be sent on.
    is_sound = retry_after and retry_after.isascii() and retry_after.isprintable()
    headers = {"Retry-After": retry_after} if retry_after and is_sound else None
    return OriginError(*_REFUSALS.get(status, (502, "BadGateway")), message, headers=headers)
