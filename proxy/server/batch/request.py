"""What a batch asks for, checked and authorised before anything is read."""

from typing import NamedTuple

import msgspec

from proxy.cache.buckets.buckets import Buckets
from proxy.errors import RequestError
from proxy.freshness.latest import QUERY_NAMES, wants_latest
from proxy.origin.protocol import MAX_KEY_BYTES, ObjectRef
from proxy.origin.ranges import ByteRange, Span
from proxy.server.ais.call import AisCall, invalid
from proxy.server.ais.errors import unsupported
from proxy.server.ais.names import BucketName
from proxy.server.http.target import check_key_length
from proxy.server.relay.upload import invite_body

# Parsing holds up the event loop, and these keep that to some tens of milliseconds.
MAX_ENTRIES = 2**14
MAX_REQUEST_BYTES = 2**22
_MAX_ARCHPATH_CHARACTERS = 4096
_MAX_OFFSET = 2**62
_TO_THE_END = -1
# A key of this many characters is within the limit in bytes, whatever they are.
_SHORT_KEY = MAX_KEY_BYTES // 4


class Wanted(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    """One entry, as the client wrote it. `Batch.refs` has our name for its object."""

    objname: str
    bucket: str = ""
    provider: str = ""
    uname: str = ""
    archpath: str = ""
    opaque: bytes | None = None
    start: int = 0
    length: int = 0

    @property
    def byte_range(self) -> ByteRange | None:
        if self.length > 0:
            return ByteRange(self.start, self.start + self.length)
        return ByteRange(self.start) if self.start else None

    def span(self, size: int) -> Span | None:
        """None if the range does not fit. Unlike HTTP's, it is never clamped."""
        stop = self.start + self.length if self.length > 0 else size
        fits = self.start < stop <= size or not (self.start or stop)
        return Span(self.start, stop) if fits else None


class _Body(msgspec.Struct, forbid_unknown_fields=True):
    entries: list[Wanted] = msgspec.field(name="in")
    mime: str | None = None
    coer: bool | None = None
    onob: bool | None = None
    strm: bool | None = None
    coloc: int | None = None


_decode = msgspec.json.Decoder(_Body).decode


class Batch(NamedTuple):
    entries: list[Wanted]
    refs: list[ObjectRef]
    mime: str
    allows_missing: bool
    omits_buckets: bool
    is_streamed: bool
    latest: bool
    snapshot: str

    def member_name(self, index: int) -> str:
        wanted = self.entries[index]
        name = wanted.objname if self.omits_buckets else f"{wanted.bucket}/{wanted.objname}"
        return f"{name}/{wanted.archpath.removeprefix('/')}" if wanted.archpath else name

    def url(self, index: int) -> str:
        """Of the entry's bucket."""
        wanted = self.entries[index]
        return BucketName(wanted.bucket, wanted.provider).url


async def read_batch(call: AisCall, default_bucket: str, buckets: Buckets) -> Batch:
    """Raises `RequestError`. Each entry comes back with its bucket and provider filled in."""
    call.accept("coloc", *QUERY_NAMES)
    latest = wants_latest(call.query, call.headers.get("cache-control", ""))
    body = await _read_body(call)
    if not body.entries:
        raise invalid("A batch needs at least one entry.")
    if len(body.entries) > MAX_ENTRIES:
        message = f"A batch can have up to {MAX_ENTRIES} entries, and this has {len(body.entries)}."
        raise RequestError(413, "EntityTooLarge", message)
    refs = _authorise(call, body.entries, default_bucket, buckets)
    flags = bool(body.coer), bool(body.onob), bool(body.strm)
    return Batch(body.entries, refs, body.mime or ".tar", *flags, latest, call.snapshot)


async def _read_body(call: AisCall) -> _Body:
    _check_size(call.request.content_length or 0)
    invite_body(call.request)
    text = bytearray()
    async for chunk in call.body():
        text += chunk
        _check_size(len(text))
    try:
        return _decode(text)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise invalid(f"The batch is not valid: {error}.") from None


def _check_size(length: int) -> None:
    if length > MAX_REQUEST_BYTES:
        message = f"The request for a batch can have up to {MAX_REQUEST_BYTES} bytes."
        raise RequestError(413, "EntityTooLarge", message)


def _authorise(
    call: AisCall, entries: list[Wanted], default_bucket: str, buckets: Buckets
) -> list[ObjectRef]:
    default_provider, namespace = call.query.get("provider", ""), call.query.get("namespace")
    names: dict[tuple[str, str], str] = {}
    refs = []
    for wanted in entries:
        key = wanted.objname
        if not 0 < len(key) <= _SHORT_KEY or wanted.start or wanted.length or wanted.uname:
            _check(wanted)
        if len(wanted.archpath) > _MAX_ARCHPATH_CHARACTERS:
            raise invalid(f"An archpath can have up to {_MAX_ARCHPATH_CHARACTERS} characters.")
        wanted.bucket = wanted.bucket or default_bucket
        wanted.provider = wanted.provider or default_provider
        if (bucket := names.get(spelt := (wanted.bucket, wanted.provider))) is None:
            if not wanted.bucket:
                raise invalid(f"Neither the path nor the entry {key[:100]!r} names a bucket.")
            bucket = names[spelt] = BucketName(*spelt, namespace).among(buckets)
        call.grant.require(bucket, key)
        refs.append(tuple.__new__(ObjectRef, (bucket, key, "")))
    return refs


def _check(wanted: Wanted) -> None:
    if not wanted.objname:
        raise invalid("Each entry of a batch needs an objname.")
    check_key_length(wanted.objname)
    if wanted.uname:
        raise unsupported("uname in a batch")
    start, length = wanted.start, wanted.length
    is_in_bounds = 0 <= start < _MAX_OFFSET and _TO_THE_END <= length < _MAX_OFFSET
    if not is_in_bounds or (start and not length):
        raise invalid(
            f"{wanted.objname!r} has start {start} and length {length}. A start cannot be "
            "negative, and needs a length above zero, or -1 to read to the end."
        )
