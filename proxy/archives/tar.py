"""Finding the files in a tar: ustar, GNU or PAX. It reads forwards only. No I/O."""

import re
import zlib

from proxy.archives.model import (
    PAUSE,
    DamagedShardError,
    Member,
    Members,
    Packing,
    Parser,
    ShardError,
    UnsupportedShardError,
)
from proxy.origin.ranges import Span

BLOCK = 512
_ZEROS = bytes(BLOCK)
_MAX_EXTENSION_BYTES = 2**20
_MAX_EXTENSIONS = 16  # before one member

_FILES = b"0\x007"
_HARD_LINK, _SPARSE, _LONG_NAME, _LONG_LINK, _GLOBAL = b"1SLKg"
_EXTENSIONS = b"xXgLK"
_WITHOUT_DATA = b"123456"  # links, devices, folders and pipes, whatever size they state

_OCTAL = re.compile(rb" *([0-7]*) *(?:\0.*)?", re.DOTALL)
_RECORD_START = re.compile(rb"([0-9]{1,8}) ([^=]{1,1024})=")
_DECIMAL = re.compile(rb"[0-9]{1,19}")
_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bzip2",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "lz4",
}


class IsZipError(ShardError):
    """What was taken for a tar begins as a zip does."""


def padded(size: int) -> int:
    return -(-size // BLOCK) * BLOCK


def parse_tar(shard_size: int) -> Parser[Members]:
    members, offset = Members("latin-1"), 0
    extended: dict[bytes, bytes] = {}
    extensions = 0
    while True:
        header = yield Span(offset, min(offset + BLOCK, shard_size))
        if header == _ZEROS and not extensions:
            yield from _check_end(offset + BLOCK, shard_size)
            return members
        if not _is_header(header):
            raise _not_a_header(header, offset)
        kind, size = header[156], _number(header[124:136])
        start = offset + BLOCK
        if kind in _WITHOUT_DATA:
            size = 0
        elif kind not in _EXTENSIONS and (stated := extended.get(b"size")):
            size = int(stated) if _DECIMAL.fullmatch(stated) else -1
        if kind == _SPARSE and header[482]:
            start = yield from _skip_sparse_map(start, shard_size)
        if size < 0:
            raise DamagedShardError(f"the header at byte {offset} has no valid size")
        if start + padded(size) > shard_size:
            raise DamagedShardError(f"it ends within the member at byte {offset}")
        if kind in _EXTENSIONS:
            extensions += 1
            if size > _MAX_EXTENSION_BYTES or extensions > _MAX_EXTENSIONS:
                raise ShardError(f"has too long an extended header at byte {offset}")
            data = yield Span(start, start + size)
            extended |= yield from _extension(kind, data, offset)
        else:
            _add(members, header, extended, Span(start, start + size))
            extended, extensions = {}, 0
        offset = start + padded(size)


def _add(members: Members, header: bytes, extended: dict[bytes, bytes], data: Span) -> None:
    kind, name = header[156], _text(header[:100])
    if header[345] and header[257:263] == b"ustar\0":  # GNU keeps other things in this field
        name = _text(header[345:500]) + b"/" + name
    name = extended.get(b"GNU.sparse.name") or extended.get(b"path") or name
    member = None
    if kind == _SPARSE or b"GNU.sparse.size" in extended or b"GNU.sparse.major" in extended:
        member = Member(*data, data.length, data.length, 0, Packing.SPARSE)
    elif kind in _FILES:
        member = Member(*data, data.length, data.length, 0, Packing.PLAIN)
    elif kind == _HARD_LINK:
        member = members.find(extended.get(b"linkpath") or _text(header[157:257]))
    members.add(name, member)


def _is_header(header: bytes) -> bool:
    if len(header) < BLOCK:
        return False
    # Adler-32 holds one more than the sum of up to 256 bytes, and is far quicker than `sum`.
    parts = zlib.adler32(header[:148]), zlib.adler32(header[156:256]), zlib.adler32(header[256:])
    total = (parts[0] & 0xFFFF) + (parts[1] & 0xFFFF) + (parts[2] & 0xFFFF) - 3 + 8 * ord(" ")
    stated = _number(header[148:156])
    # Some old writers added the bytes up as signed numbers.
    return stated == total or 0 < stated == total - 256 * sum(byte > 127 for byte in header)


def _not_a_header(header: bytes, offset: int) -> ShardError:
    if offset == 0:
        if header.startswith(b"PK"):
            return IsZipError("is a zip")
        for magic, name in _COMPRESSIONS.items():
            if header.startswith(magic):
                return UnsupportedShardError(
                    f"is compressed with {name}, so its members cannot be read singly. "
                    "Use a plain tar or a zip"
                )
        return ShardError("is damaged at its start, or is neither a tar nor a zip")
    if len(header) < BLOCK:
        return DamagedShardError(f"it is cut short at byte {offset + len(header)}")
    return DamagedShardError(f"the header at byte {offset} fails its checksum")


def _check_end(offset: int, shard_size: int) -> Parser[None]:
    """A header that has been wiped must not pass for the end, and hide the members after it."""
    if (yield Span(offset, min(offset + BLOCK, shard_size))).strip(b"\0"):
        raise DamagedShardError(f"the header at byte {offset - BLOCK} is blank")


def _skip_sparse_map(offset: int, shard_size: int) -> Parser[int]:
    while offset + BLOCK <= shard_size:
        block = yield Span(offset, offset + BLOCK)
        offset += BLOCK
        if not block[504]:
            break
    return offset


def _extension(kind: int, data: bytes, offset: int) -> Parser[dict[bytes, bytes]]:
    """What an extended header says of the next member, under PAX's names."""
    if kind in (_LONG_NAME, _LONG_LINK):
        return {b"path" if kind == _LONG_NAME else b"linkpath": _text(data)}
    records, place = {}, 0
    while kind != _GLOBAL and place < len(data) and data[place]:
        match = _RECORD_START.match(data, place)
        stop = place + int(match[1]) if match else 0
        if not (match and match.end() < stop <= len(data) and data[stop - 1] == ord("\n")):
            raise DamagedShardError(f"the extended header at byte {offset} is malformed")
        records[match[2]] = data[match.end() : stop - 1]
        if place // 4096 != stop // 4096:
            yield PAUSE
        place = stop
    return records


def _number(field: bytes) -> int:
    """Negative if the field is malformed. GNU writes sizes from 8 GiB up in base 256."""
    if field[0] == 0x80:
        return int.from_bytes(field[1:])
    match = _OCTAL.fullmatch(field)
    return int(match[1] or b"0", 8) if match else -1


def _text(field: bytes) -> bytes:
    return field.partition(b"\0")[0]
