"""The bytes of a member, taken from one read of its shard."""

import zlib
from collections.abc import AsyncIterator

from proxy.archives.cursor import Cursor
from proxy.archives.model import (
    MAX_INFLATED_BYTES,
    DamagedShardError,
    Member,
    Packing,
    ShardError,
    UnsupportedShardError,
)
from proxy.archives.zip import LOCAL_HEADER_BYTES, local_header_length
from proxy.cache.reading.read import Read
from proxy.origin.protocol import ObjectRef
from proxy.origin.ranges import Span
from proxy.store.disk.files import Piece

_CHUNK_BYTES = 2**18
_UNREADABLE = {
    Packing.SPARSE: "as a sparse file",
    Packing.ENCRYPTED: "encrypted",
    Packing.OTHER_METHOD: "compressed by a method other than deflate",
}


class ShiftedBody:
    """A member whose bytes stand in the shard as they are, and so can go out by `sendfile`."""

    def __init__(self, read: Read, shift: int) -> None:
        self._read = read
        self._shift = shift

    async def start(self) -> tuple[Piece, None]:
        return await self._read.piece(self._read.span.start), None

    async def read(self, offset: int) -> Piece:
        return await self._read.piece(offset + self._shift)

    def close(self) -> None:
        self._read.close()


class ComputedBody:
    """A span of the chunks that are made from a read."""

    def __init__(
        self, ref: ObjectRef, read: Read, chunks: AsyncIterator[bytes], span: Span
    ) -> None:
        self._ref = ref
        self._read = read
        self._chunks = chunks
        self._span = span
        self._chunk = b""
        self._chunk_start = 0

    async def start(self) -> tuple[Piece, None]:
        return await self.read(self._span.start), None

    async def read(self, offset: int) -> Piece:
        try:
            while offset >= self._chunk_start + len(self._chunk):
                self._chunk_start += len(self._chunk)
                self._chunk = await anext(self._chunks)
        except ShardError as error:
            raise error.naming(self._ref) from None
        return self._chunk[offset - self._chunk_start : self._span.stop - self._chunk_start]

    def close(self) -> None:
        self._read.close()


def refusal(name: bytes, member: Member) -> ShardError | None:
    """Why this member cannot be read, if it cannot."""
    if member.packing > Packing.DEFLATED:
        how = _UNREADABLE[Packing(member.packing)]
        return UnsupportedShardError(f"holds {name.decode()!r} {how}, which is not supported")
    if member.packing == Packing.DEFLATED and member.size > MAX_INFLATED_BYTES:
        limit = f"{MAX_INFLATED_BYTES:,} bytes"
        return ShardError(f"holds {name.decode()!r}, which inflates to more than {limit}")
    return None


async def find_data(cursor: Cursor, member: Member) -> Span:
    """Where a zip's member has its packed bytes."""
    header = await cursor.take(member.start, member.start + LOCAL_HEADER_BYTES)
    start = member.start + local_header_length(header)
    if start + member.packed_size > member.stop:
        raise DamagedShardError(f"its members overlap at byte {member.start}")
    return Span(start, start + member.packed_size)


async def unpack(cursor: Cursor, name: bytes, member: Member) -> AsyncIterator[bytes]:
    """All of a member. The last chunk of a zip's is held back until the checksum has passed."""
    if member.packing == Packing.PLAIN:
        async for chunk in _chunks(cursor, Span(member.start, member.stop)):
            yield chunk
        return
    chunks = _chunks(cursor, await find_data(cursor, member))
    if member.packing == Packing.DEFLATED:
        chunks = _inflate(cursor, chunks)
    held, size, crc = b"", 0, 0
    try:
        async for chunk in chunks:
            size, crc = size + len(chunk), zlib.crc32(chunk, crc)
            if size > member.size:
                break
            if held:
                yield held
            held = chunk
    except zlib.error:
        raise DamagedShardError(f"{name.decode()!r} cannot be inflated") from None
    if (size, crc) != (member.size, member.crc):
        raise DamagedShardError(f"{name.decode()!r} does not have its stated size and checksum")
    yield held


async def _chunks(cursor: Cursor, span: Span) -> AsyncIterator[bytes]:
    for start in range(span.start, span.stop, _CHUNK_BYTES):
        await cursor.turn.share()
        yield await cursor.take(start, min(start + _CHUNK_BYTES, span.stop))


async def _inflate(cursor: Cursor, chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    inflater = zlib.decompressobj(-zlib.MAX_WBITS)
    async for packed in chunks:
        rest = packed
        while not inflater.eof and (chunk := inflater.decompress(rest, _CHUNK_BYTES)):
            rest = inflater.unconsumed_tail
            yield chunk
            await cursor.turn.share()
