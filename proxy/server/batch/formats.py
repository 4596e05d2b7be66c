"""Archives that are written a piece at a time. No I/O."""

import tarfile
import zipfile
import zlib
from collections.abc import Callable
from functools import lru_cache
from typing import IO, Protocol, cast

from proxy.server.ais.errors import unsupported
from proxy.server.batch.warm import Bytes

Emit = Callable[[Bytes], None]

_BLOCK = 512
_NAME_BYTES = 100
_MAX_USTAR_SIZE = 8**11 - 1
_AFTER_CHECKSUM = (b"0" + bytes(100) + b"ustar\x0000").ljust(356, b"\0")


class Archive(Protocol):
    content_type: str
    # Whether a member's bytes appear unchanged and unread, so that they may bypass `write`.
    is_verbatim: bool

    def add(self, name: str, body: Bytes) -> None:
        """A whole member."""

    def begin(self, name: str, size: int) -> None: ...

    def write(self, data: Bytes) -> None: ...

    def end(self) -> None:
        """End the member that was begun."""

    def close(self) -> None: ...


@lru_cache(maxsize=2**12)
def _fields_for(size: int) -> tuple[bytes, int, bytes]:
    """The fields between name and checksum, the header's sum less the name, and the padding."""
    fields = b"0000644\0" + b"0000000\0" * 2 + b"%011o\0" % size + b"00000000000\0"
    return fields, sum(fields + b" " * 8) + sum(_AFTER_CHECKSUM), bytes(-size % _BLOCK)


def tar_frame(name: str, size: int) -> tuple[bytes, bytes]:
    """What goes before a member's bytes, and what goes after. `tarfile` is far slower."""
    if len(name) > _NAME_BYTES or not name.isascii() or "\0" in name or size > _MAX_USTAR_SIZE:
        info = tarfile.TarInfo(name)
        info.size, info.pax_headers = size, {"path": name}
        return info.tobuf(tarfile.PAX_FORMAT, "utf-8"), bytes(-size % _BLOCK)
    fields, checksum, padding = _fields_for(size)
    encoded = name.encode()
    # Adler-32's lower half is one more than the sum of so few bytes, and is far quicker to get.
    checksum += (zlib.adler32(encoded) & 0xFFFF) - 1
    padded = encoded.ljust(_NAME_BYTES, b"\0")
    return b"%b%b%06o\0 %b" % (padded, fields, checksum, _AFTER_CHECKSUM), padding


class Tar:
    content_type = "application/x-tar"
    is_verbatim = True

    def __init__(self, emit: Emit) -> None:
        self._emit = emit
        self._padding = b""

    def add(self, name: str, body: Bytes) -> None:
        header, padding = tar_frame(name, len(body))
        self._emit(header)
        self._emit(body)
        if padding:
            self._emit(padding)

    def begin(self, name: str, size: int) -> None:
        header, self._padding = tar_frame(name, size)
        self._emit(header)

    def write(self, data: Bytes) -> None:
        self._emit(data)

    def end(self) -> None:
        self._emit(self._padding)

    def close(self) -> None:
        self._emit(bytes(2 * _BLOCK))


class GzippedTar(Tar):
    """Its blocks are stored: deflating would cost the event loop far more than sending does."""

    content_type = "application/gzip"
    is_verbatim = False

    def __init__(self, emit: Emit) -> None:
        self._gzip = zlib.compressobj(level=0, wbits=31)
        self._emit_gzipped = emit
        super().__init__(lambda data: emit(self._gzip.compress(data)))

    def close(self) -> None:
        super().close()
        self._emit_gzipped(self._gzip.flush())


class _Unseekable:
    """Given a file that cannot seek, `zipfile` puts each member's checksum after its bytes."""

    def __init__(self, emit: Emit) -> None:
        self._emit = emit

    def write(self, data: Bytes) -> int:
        self._emit(data)
        return len(data)

    def flush(self) -> None:
        pass


class _ZipFile(zipfile.ZipFile):
    def __del__(self) -> None:
        """An archive that was abandoned needs no ending, and may have a member still open."""


class Zip:
    content_type = "application/zip"
    is_verbatim = False

    def __init__(self, emit: Emit) -> None:
        self._zip = _ZipFile(cast(IO[bytes], _Unseekable(emit)), "w")

    def add(self, name: str, body: Bytes) -> None:
        self.begin(name, len(body))
        self.write(body)
        self.end()

    def begin(self, name: str, size: int) -> None:
        info = zipfile.ZipInfo(name)
        info.file_size = size
        self._zip.NameToInfo.clear()  # a batch may repeat a name, of which `zipfile` would warn
        self._member = self._zip.open(info, "w")

    def write(self, data: Bytes) -> None:
        self._member.write(data)

    def end(self) -> None:
        self._member.close()

    def close(self) -> None:
        self._zip.close()


_FORMATS: dict[str, Callable[[Emit], Archive]] = {
    ".tar": Tar,
    ".tgz": GzippedTar,
    ".tar.gz": GzippedTar,
    ".zip": Zip,
}


def new_archive(mime: str, emit: Emit) -> Archive:
    """Raises `RequestError` for a format that we do not write."""
    if kind := _FORMATS.get("." + mime.removeprefix(".")):
        return kind(emit)
    raise unsupported(f"a batch as {mime[:40]!r}, only as {', '.join(_FORMATS)}")
