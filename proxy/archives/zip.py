"""Finding the files in a zip, from the directory at its end. No I/O."""

import struct
from bisect import bisect_right

from proxy.archives.model import (
    PAUSE,
    DamagedShardError,
    Member,
    Members,
    Packing,
    Parser,
    UnsupportedShardError,
)
from proxy.origin.ranges import Span

# Each begins with its signature, and skips the fields that are not needed.
_END = struct.Struct("<4sH4xHIIH")
_LOCATOR = struct.Struct("<4s16x")
_END_64 = struct.Struct("<4s12xI12xQQQ")
_ENTRY = struct.Struct("<4sxB2xHH4xIIIHHH4xII")
_LOCAL = struct.Struct("<4s22xHH")
_FIELD = struct.Struct("<HH")

LOCAL_HEADER_BYTES = _LOCAL.size
_MAX_FIELD_BYTES = 0xFFFF
_IN_ZIP64_FIELD = 0xFFFFFFFF
_METHODS = {0: Packing.STORED, 8: Packing.DEFLATED}
_UNIX, _FILE_TYPE, _SYMBOLIC_LINK = 3, 0o170000, 0o120000


def parse_zip(shard_size: int) -> Parser[Members]:
    directory, count, shift = yield from _find_directory(shard_size)
    members, offset, starts = Members("cp437"), directory.start, [directory.start]
    while offset < directory.stop:
        fixed = yield Span(offset, min(offset + _ENTRY.size, directory.stop))
        if len(fixed) < _ENTRY.size or not fixed.startswith(b"PK\1\2"):
            raise DamagedShardError(f"its directory is malformed at byte {offset}")
        _, system, flags, method, crc, packed, size, *lengths, mode, start = _ENTRY.unpack(fixed)
        offset += _ENTRY.size
        if offset + sum(lengths) > directory.stop:
            raise DamagedShardError(f"its directory is cut short at byte {offset}")
        rest = yield Span(offset, offset + lengths[0] + lengths[1])
        if _IN_ZIP64_FIELD in (size, packed, start):
            size, packed, start = _widen([size, packed, start], rest[lengths[0] :])
        start += shift
        packing = Packing.ENCRYPTED if flags & 1 else _METHODS.get(method, Packing.OTHER_METHOD)
        if start + packed > directory.start or (packing == Packing.STORED and packed != size):
            raise DamagedShardError(f"the sizes in its directory are wrong at byte {offset}")
        is_link = system == _UNIX and mode >> 16 & _FILE_TYPE == _SYMBOLIC_LINK
        member = None if is_link else Member(start, 0, size, packed, crc, packing)
        members.add(rest[: lengths[0]], member)
        starts.append(start)
        offset += sum(lengths)
    # Writers that lack zip64 let the count wrap round, or leave it at its highest.
    if count not in (len(starts) - 1, (len(starts) - 1) & 0xFFFF, min(len(starts) - 1, 0xFFFF)):
        raise DamagedShardError(f"its directory has {len(starts) - 1} of {count} entries")
    yield from _find_stops(members, sorted(starts))
    return members


def local_header_length(header: bytes) -> int:
    """How far a member's bytes lie from its start, which the directory does not say."""
    signature, name_length, extra_length = _LOCAL.unpack(header)
    if signature != b"PK\3\4":
        raise DamagedShardError("a member is not where its directory says")
    return int(_LOCAL.size + name_length + extra_length)


def _find_directory(shard_size: int) -> Parser[tuple[Span, int, int]]:
    """Its span, its number of entries, and how many bytes have been put in front of the zip."""
    base = max(shard_size - _END_64.size - _LOCATOR.size - _END.size - _MAX_FIELD_BYTES, 0)
    tail = yield Span(base, shard_size)
    place = _find_end(tail)
    _, disk, count, length, stated_start, _ = _END.unpack_from(tail, place)
    place_64 = place - _LOCATOR.size - _END_64.size
    if place_64 >= 0 and tail.startswith(b"PK\6\7", place - _LOCATOR.size):
        signature, disk, count, length, stated_start = _END_64.unpack_from(tail, place_64)
        if signature != b"PK\6\6":
            raise DamagedShardError("its zip64 end record is missing")
        place = place_64
    if disk:
        raise UnsupportedShardError("is one part of a split zip")
    start = base + place - length
    if start < stated_start:
        raise DamagedShardError("its directory is not where its end record says")
    return Span(start, start + length), count, start - stated_start


def _find_end(tail: bytes) -> int:
    """The end record is followed by its comment and perhaps by padding, but by nothing else.

    So a shard that is cut short is not mistaken for a zip that it holds as a member.
    """
    place, used = max(len(tail) - _END.size + 4, 0), len(tail.rstrip(b"\0"))
    while (place := tail.rfind(b"PK\5\6", 0, place)) >= 0:
        if used <= place + _END.size + _END.unpack_from(tail, place)[-1] <= len(tail):
            return place
    raise DamagedShardError("it does not end as a zip does")


def _widen(numbers: list[int], extra: bytes) -> list[int]:
    """Replace each number that did not fit with the next one in the zip64 field."""
    place, wanted = 0, numbers.count(_IN_ZIP64_FIELD)
    for _ in range(64):  # real entries have a handful of fields
        if place + _FIELD.size > len(extra):
            break
        kind, length = _FIELD.unpack_from(extra, place)
        place += _FIELD.size
        if kind == 1 and 8 * wanted <= min(length, len(extra) - place):
            wide = iter(struct.unpack_from(f"<{wanted}Q", extra, place))
            return [next(wide) if each == _IN_ZIP64_FIELD else each for each in numbers]
        place += length
    raise DamagedShardError("an entry of its directory lacks its zip64 field")


def _find_stops(members: Members, starts: list[int]) -> Parser[None]:
    """A member ends before the next begins. Members that overlap are how zip bombs are made."""
    for number, (name, member) in enumerate(members.by_name.items()):
        after = bisect_right(starts, member.start)
        least = member.start + _LOCAL.size + member.packed_size
        is_shared = after > 1 and starts[after - 2] == member.start
        if after == len(starts) or starts[after] < least or is_shared:
            raise DamagedShardError(f"its members overlap at byte {member.start}")
        stop = min(starts[after], least + 2 * _MAX_FIELD_BYTES)
        members.by_name[name] = Member(member.start, stop, *member[2:])
        if not number % 256:
            yield PAUSE
