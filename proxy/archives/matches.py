"""Opening the members that match a pattern as one tar, made from one read of the shard."""

import hashlib
import tarfile
from collections.abc import AsyncIterator, Iterator
from functools import partial

from proxy.archives.bodies import ComputedBody, refusal, unpack
from proxy.archives.cursor import Cursor, Turn
from proxy.archives.index import Index
from proxy.archives.indexes import Indexed, indexes_of
from proxy.archives.members import Wanted, confirm, describe, span_of, started
from proxy.archives.model import Member, ShardError
from proxy.archives.patterns import find_matches
from proxy.archives.shard import Shard
from proxy.archives.tar import BLOCK, padded
from proxy.cache.cache import Cache
from proxy.cache.reading.body import HeldBody
from proxy.cache.reading.read import Read
from proxy.errors import NotFoundError
from proxy.origin.protocol import ObjectRef
from proxy.origin.ranges import ByteRange

MAX_MATCHES = 100_000

_END = bytes(2 * BLOCK)
_SENT_BYTES = 2**16  # small members go out together


async def open_matches(
    cache: Cache,
    ref: ObjectRef,
    pattern: str,
    mode: str,
    byte_range: ByteRange | None = None,
    *,
    latest: bool = False,
    wanted: Wanted = lambda _: True,
    snapshot: str = "",
) -> Read:
    """Like `open_member`. Raises `NotFoundError` if nothing matches."""
    shard = Shard(cache, ref, latest=latest, snapshot=snapshot)
    return await indexes_of(cache).use(
        shard, partial(_open, shard, pattern, mode, byte_range, wanted)
    )


async def _open(
    shard: Shard,
    pattern: str,
    mode: str,
    byte_range: ByteRange | None,
    wanted: Wanted,
    indexed: Indexed,
) -> Read:
    index, ref = indexed.members, shard.ref
    numbers = await find_matches(index, pattern, mode, indexes_of(shard.cache).matchers)
    try:
        if not numbers:
            message = f"No member of the shard {ref.bucket}/{ref.key} matches {pattern!r}."
            raise NotFoundError(404, "NoSuchKey", message)
        numbers = await _in_order_of_bytes(index, numbers)
        size = await _measure(index, numbers)
    except (NotFoundError, ShardError):
        await confirm(shard, indexed)
        raise
    label = hashlib.sha256(f"{mode} {pattern}".encode()).hexdigest()[:24].encode()
    described = partial(describe, indexed, label, size, content_type=b"application/x-tar")
    span = span_of(byte_range, size)
    if not span.length:
        found, outcome = await confirm(shard, indexed)
        return Read(described(found), outcome, span, HeldBody(b"", span))
    # From a byte earlier, since the only match may be empty and a range cannot be.
    start, stop = max(index.member(numbers[0]).start - 1, 0), index.member(numbers[-1]).stop
    read = await shard.open(
        indexed.version, ByteRange(start, stop), lambda found: wanted(described(found))
    )
    body = ComputedBody(ref, read, _write(Cursor(read), index, numbers), span)
    opened = Read(described(read.description), read.outcome, span, body)
    return await started(opened) if wanted(opened.description) else opened


async def _in_order_of_bytes(index: Index, numbers: list[int]) -> list[int]:
    if len(numbers) > MAX_MATCHES:
        raise ShardError(f"has more than {MAX_MATCHES:,} members that match")
    starts, turn = {}, Turn()
    for number in numbers:
        starts[number] = index.member(number).start
        await turn.share()
    return sorted(numbers, key=starts.__getitem__)


async def _measure(index: Index, numbers: list[int]) -> int:
    size, turn = len(_END), Turn()
    for header, name, member in _entries(index, numbers):
        if member and (error := refusal(name, member)):
            raise error
        size += len(header) + (padded(member.size) if member else 0)
        await turn.share()
    return size


def _entries(index: Index, numbers: list[int]) -> Iterator[tuple[bytes, bytes, Member | None]]:
    """Each one's header, name and bytes. A second name for the same bytes is a hard link."""
    last, last_name = None, ""
    for number in numbers:
        name, member = index.name(number), index.member(number)
        info = tarfile.TarInfo(name.decode())
        if is_link := member == last:
            info.type, info.linkname = tarfile.LNKTYPE, last_name
        else:
            info.size, last, last_name = member.size, member, info.name
        yield info.tobuf(tarfile.PAX_FORMAT, "utf-8"), name, None if is_link else member


async def _write(cursor: Cursor, index: Index, numbers: list[int]) -> AsyncIterator[bytes]:
    pending = bytearray()
    for header, name, member in _entries(index, numbers):
        pending += header
        if member:
            async for chunk in unpack(cursor, name, member):
                pending += chunk
                if len(pending) >= _SENT_BYTES:
                    yield bytes(pending)
                    pending.clear()
            pending += bytes(-member.size % BLOCK)
        if len(pending) >= _SENT_BYTES:
            yield bytes(pending)
            pending.clear()
        await cursor.turn.share()
    yield bytes(pending) + _END
