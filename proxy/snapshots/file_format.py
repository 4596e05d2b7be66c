"""The exported file: JSON Lines of a header, the objects in key order, and a trailer. No I/O.

The trailer has a hash of the header and the digest of the objects. Every line after the header must
be spelled exactly as we spell it. So no byte can change unnoticed, but for the line ends and the
byte order mark that an editor or a checkout may bring.
"""

import codecs
import hashlib
import zlib
from collections.abc import Iterator
from typing import Annotated

import msgspec

from proxy.freshness.names import parse_snapshot_name
from proxy.snapshots.checks import check_objects, check_scope, parse_moment
from proxy.store.snapshots.model import (
    ContentDigest,
    FrozenObject,
    SnapshotError,
    SnapshotInfo,
    encode_lines,
    outermost,
)

FORMAT = 1
GZIP_WINDOW = 16 + zlib.MAX_WBITS

_GZIP_MAGIC = b"\x1f\x8b"
_STEP_BYTES = 2**17
# Each allows for the longest keys, with every byte written as an escape.
_MAX_HEADER_BYTES, _MAX_LINE_BYTES = 2**23, 2**14
_OBJECT_START = b'{"key":'
_YEAR_9999 = 253_370_764_800


class _Format(msgspec.Struct):
    warmget_snapshot: int


class _Header(_Format, forbid_unknown_fields=True):
    name: str
    bucket: str
    prefixes: tuple[str, ...]
    created_at: Annotated[float, msgspec.Meta(ge=0, le=_YEAR_9999)]
    as_of: str | None


class _Trailer(msgspec.Struct):
    objects: int
    digest: str
    header_sha256: str


_decode_objects = msgspec.json.Decoder(FrozenObject).decode_lines


def header_line(info: SnapshotInfo) -> bytes:
    header = _Header(FORMAT, info.name, info.bucket, info.prefixes, info.created_at, info.as_of)
    return encode_lines([header])


def trailer_line(header: bytes, objects: int, digest: str) -> bytes:
    return encode_lines([_Trailer(objects, digest, hashlib.sha256(header).hexdigest())])


def refusal(cause: object) -> SnapshotError:
    return SnapshotError("InvalidSnapshotFile", f"The snapshot file is refused: {cause}.", 400)


class Inflater:
    """Undoes gzip if the file begins as that does, in pieces of a bounded size."""

    def __init__(self) -> None:
        self._start = b""
        self._is_gzip: bool | None = None
        self._gzip = zlib.decompressobj(GZIP_WINDOW)

    def feed(self, data: bytes) -> Iterator[bytes]:
        if self._is_gzip is None:
            data = self._start = self._start + data
            if len(data) < len(_GZIP_MAGIC):
                return
            self._is_gzip = data.startswith(_GZIP_MAGIC)
        if not self._is_gzip:
            yield from (data[at : at + _STEP_BYTES] for at in range(0, len(data), _STEP_BYTES))
            return
        while data:
            if self._gzip.eof:  # some tools write several members
                self._gzip = zlib.decompressobj(GZIP_WINDOW)
            try:
                yield self._gzip.decompress(data, _STEP_BYTES)
            except zlib.error as error:
                raise refusal(f"its gzip data is damaged ({error})") from None
            data = self._gzip.unused_data if self._gzip.eof else self._gzip.unconsumed_tail

    def finish(self) -> None:
        if self._is_gzip and not self._gzip.eof:
            raise refusal("it is cut short, within its gzip data")


class Parser:
    """Raises `SnapshotError`. Nothing that it gives may be trusted until `finish` has returned."""

    def __init__(self) -> None:
        self.info: SnapshotInfo | None = None  # what the header says
        self._header = self._rest = self._trailer = b""
        self._count = 0
        self._last_key = ""

    def feed(self, data: bytes) -> list[FrozenObject]:
        *lines, self._rest = (self._rest + data).replace(b"\r\n", b"\n").split(b"\n")
        try:
            if lines and not self.info:
                self.info = self._take_header(lines.pop(0).removeprefix(codecs.BOM_UTF8))
            if len(self._rest) > (_MAX_LINE_BYTES if self.info else _MAX_HEADER_BYTES):
                raise ValueError("it has a line that is too long")
            return self._take_lines(self.info, lines) if self.info and lines else []
        except ValueError as error:
            raise refusal(error) from None

    def finish(self) -> str:
        """The digest of the contents."""
        if not self.info:
            raise refusal("it is cut short, or is not a snapshot: it has no header")
        if not self._trailer:
            raise refusal(f"it is cut short: it has no trailer after {self._count:,} objects")
        if self._rest:
            raise refusal("it goes on after its trailer")
        expected = trailer_line(self._header, self._count, str(self._digest))
        if self._trailer != expected:
            raise refusal(f"it has been altered: {self._mismatch()}")
        return str(self._digest)

    def _take_header(self, line: bytes) -> SnapshotInfo:
        try:
            found = msgspec.json.decode(line, type=_Format).warmget_snapshot
        except (ValueError, msgspec.DecodeError, RecursionError):
            raise ValueError("its first line is not a snapshot's header") from None
        if found != FORMAT:
            advice = "; a later warmget wrote it" if found > FORMAT else ""
            raise ValueError(f"it has format {found}, and this warmget reads {FORMAT}{advice}")
        try:
            header = msgspec.json.decode(line, type=_Header)
        except msgspec.DecodeError as error:
            raise ValueError(f"its header is malformed ({str(error)[:200]})") from None
        parse_snapshot_name(header.name[:200])
        check_scope(header.bucket, header.prefixes)
        if header.prefixes != outermost(header.prefixes):
            raise ValueError("its prefixes are unsorted, or one lies within another")
        as_of = None if header.as_of is None else parse_moment(header.as_of).isoformat()
        self._header = line + b"\n"
        self._digest = ContentDigest(header.bucket, header.prefixes)
        identity = header.name, header.bucket, header.prefixes, header.created_at
        return SnapshotInfo(*identity, as_of=as_of)

    def _take_lines(self, info: SnapshotInfo, lines: list[bytes]) -> list[FrozenObject]:
        if self._trailer:
            raise ValueError("it goes on after its trailer")
        if not lines[-1].startswith(_OBJECT_START):
            self._trailer = lines.pop() + b"\n"
        objects = _objects_in(lines)
        if objects is None:
            index = next(at for at, line in enumerate(lines) if _objects_in([line]) is None)
            raise ValueError(f"it has been altered: line {self._count + index + 2} is no object")
        check_objects(info, objects)
        for each in objects:
            if each.key <= self._last_key:
                raise ValueError(f"it is unsorted: {each.key!r} follows {self._last_key!r}")
            self._last_key = each.key
        self._count += len(objects)
        self._digest.update(objects)
        return objects

    def _mismatch(self) -> str:
        try:
            trailer = msgspec.json.decode(self._trailer, type=_Trailer)
        except (ValueError, msgspec.DecodeError, RecursionError):
            return "its last line is not a trailer"
        if trailer.objects != self._count:
            return f"it has {self._count:,} objects, and its trailer says {trailer.objects:,}"
        if trailer.digest != str(self._digest):
            return "its contents do not have the digest in its trailer"
        return "its header and its trailer do not belong together"


def _objects_in(lines: list[bytes]) -> list[FrozenObject] | None:
    """None unless each line is an object as we would write it."""
    text = b"\n".join([*lines, b""])
    try:
        objects = _decode_objects(text)
    except (ValueError, msgspec.DecodeError, RecursionError):
        return None
    return objects if encode_lines(objects) == text else None
