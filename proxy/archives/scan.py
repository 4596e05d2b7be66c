"""Making a shard's index, by feeding its bytes to a parser."""

from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from typing import TypeVar

from proxy.archives.cursor import Cursor, Turn
from proxy.archives.index import Index, build_index
from proxy.archives.model import Members, Parser
from proxy.archives.shard import Shard, Version
from proxy.archives.tar import IsZipError, parse_tar
from proxy.archives.zip import parse_zip
from proxy.origin.ranges import ByteRange

T = TypeVar("T")


async def scan(shard: Shard, version: Version) -> Index:
    """Raises `ShardError` or `OtherVersionError`."""
    if not version.key.lower().endswith(".zip"):
        with suppress(IsZipError):
            return await _scan_tar(shard, version)
    return await _scan_zip(shard, version)


async def _scan_tar(shard: Shard, version: Version) -> Index:
    """A tar's headers lie all through it, so it is read whole, and cached as by any read."""
    with await shard.open(version, None) as read:
        cursor = Cursor(read)
        index = await _drive(_indexed(parse_tar(version.size)), cursor.take)
        await cursor.finish()
    return index


async def _scan_zip(shard: Shard, version: Version) -> Index:
    """The parser reads the shard's end, and then goes back once, to the start of the directory."""
    cursor, reached = None, 0
    with ExitStack() as reads:

        async def take(start: int, stop: int) -> bytes:
            nonlocal cursor, reached
            if cursor is None or start < reached:
                cursor = Cursor(reads.enter_context(await shard.open(version, ByteRange(start))))
            reached = stop
            return await cursor.take(start, stop)

        return await _drive(_indexed(parse_zip(version.size)), take)


def _indexed(parser: Parser[Members]) -> Parser[Index]:
    return (yield from build_index((yield from parser)))


async def _drive(parser: Parser[T], take: Callable[[int, int], Awaitable[bytes]]) -> T:
    turn = Turn()
    try:
        start, stop = next(parser)
        while True:
            await turn.share()
            start, stop = parser.send(await take(start, stop) if start < stop else b"")
    except StopIteration as end:
        result: T = end.value
        return result
