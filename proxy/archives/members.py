"""Opening one member of a shard as a read of the cache."""

from collections.abc import Callable
from functools import lru_cache, partial

from proxy.archives.bodies import ComputedBody, ShiftedBody, find_data, refusal, unpack
from proxy.archives.cursor import Cursor
from proxy.archives.indexes import Indexed, indexes_of
from proxy.archives.model import Member, Packing, clean_name
from proxy.archives.shard import OtherVersionError, Shard
from proxy.archives.zip import LOCAL_HEADER_BYTES
from proxy.cache.cache import Cache
from proxy.cache.outcome import Outcome
from proxy.cache.reading.body import Body, HeldBody
from proxy.cache.reading.read import Read
from proxy.errors import NotFoundError
from proxy.origin.protocol import ObjectRef
from proxy.origin.ranges import ByteRange, Span
from proxy.store.model.description import Description, header_lines, parse_lines

Wanted = Callable[[Description], bool]

_SHARD_HEADERS = ("last-modified", "x-amz-version-id")
_LINES = b'ETag: "%b-%b"\r\nContent-Type: %b\r\n%b'
_FACTS = b'[{"size":%d,"etag":"%b-%b"},[],null]'


async def open_member(
    cache: Cache,
    ref: ObjectRef,
    name: str,
    byte_range: ByteRange | None = None,
    *,
    latest: bool = False,
    wanted: Wanted = lambda _: True,
    snapshot: str = "",
) -> Read:
    """Like `Cache.get`, as if the member of the shard `ref` were an object.

    The read's size and span are the member's, and the span is empty if the range lies outside
    it. An `Extent` among its pieces has the file's own offsets. Raises `NotFoundError` if there is
    no such shard or member, and another `S3Error` that names the shard if it cannot be read.
    """
    shard = Shard(cache, ref, latest=latest, snapshot=snapshot)
    cleaned = clean_name(name.encode(errors="surrogatepass"))
    return await indexes_of(cache).use(shard, partial(_open, shard, cleaned, byte_range, wanted))


def describe(
    indexed: Indexed,
    label: bytes,
    size: int,
    shard: Description,
    content_type: bytes = b"application/octet-stream",
) -> Description:
    """`label` tells this part of the shard from others. The shard's checksums do not apply."""
    lines = _LINES % (indexed.tag, label, content_type, _inherited(shard.lines))
    return Description(size, lines, b"", b"", _FACTS % (size, indexed.tag, label))


async def confirm(shard: Shard, indexed: Indexed) -> tuple[Description, Outcome]:
    """For an answer that needs none of the shard's bytes. Raises `OtherVersionError`."""
    version, description, outcome = await shard.head()
    if version != indexed.version:
        raise OtherVersionError(version)
    return description, outcome


def span_of(byte_range: ByteRange | None, size: int) -> Span:
    return (byte_range.within(size) or Span(0, 0)) if byte_range else Span(0, size)


async def started(read: Read) -> Read:
    try:
        await read.start()
    except BaseException:
        read.close()
        raise
    return read


@lru_cache(maxsize=1024)
def _inherited(lines: bytes) -> bytes:
    return header_lines([each for each in parse_lines(lines) if each[0].lower() in _SHARD_HEADERS])


async def _open(
    shard: Shard, name: bytes, byte_range: ByteRange | None, wanted: Wanted, indexed: Indexed
) -> Read:
    number = indexed.members.find(name)
    if number is None:
        await confirm(shard, indexed)
        where, shown = f"{shard.ref.bucket}/{shard.ref.key}", name.decode(errors="replace")
        raise NotFoundError(404, "NoSuchKey", f"The shard {where} has no member {shown!r}.")
    member = indexed.members.member(number)
    if error := refusal(name, member):
        await confirm(shard, indexed)
        raise error
    span = span_of(byte_range, member.size)
    described = partial(describe, indexed, b"%d" % number, member.size)
    if not span.length:
        found, outcome = await confirm(shard, indexed)
        return Read(described(found), outcome, span, HeldBody(b"", span))

    shift = await _shift(shard, indexed, member, span)
    start, stop = member[:2] if shift is None else (shift + span.start, shift + span.stop)
    read = await shard.open(
        indexed.version, ByteRange(start, stop), lambda found: wanted(described(found))
    )
    description = described(read.description)
    if shift is not None:
        return Read(description, read.outcome, span, ShiftedBody(read, shift))
    body: Body = ComputedBody(shard.ref, read, unpack(Cursor(read), name, member), span)
    opened = Read(description, read.outcome, span, body)
    return await started(opened) if wanted(description) else opened


async def _shift(shard: Shard, indexed: Indexed, member: Member, span: Span) -> int | None:
    """Where the member's bytes start; None if they have to be inflated or checked on the way."""
    if member.packing == Packing.PLAIN:
        return member.start
    if member.packing == Packing.DEFLATED or span.length == member.size:
        return None
    header = ByteRange(member.start, member.start + LOCAL_HEADER_BYTES)
    with await shard.open(indexed.version, header) as read:
        return (await find_data(Cursor(read), member)).start
