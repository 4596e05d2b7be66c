"""Reads a batch's tar archive. `tarfile` is many times slower, and ends quietly at a cut."""

from collections.abc import Callable, Iterator

from warmget_client.errors import ShortBatchError

_BLOCK = 512
_END = bytes(_BLOCK)
_PAX, _GNU_NAME = b"x", b"L"
_USTAR = b"ustar\0"


def members(read: Callable[[int], bytes]) -> Iterator[tuple[bytes, bytes]]:
    """Each member's name and bytes. Raises `EOFError` if the stream ends before the archive."""

    def exactly(length: int) -> bytes:
        if len(found := read(length)) != length:
            raise EOFError("the answer was cut off")
        return found

    overrides: dict[bytes, bytes] = {}
    try:
        while (header := exactly(_BLOCK)) != _END:
            size = int(overrides[b"size"]) if b"size" in overrides else _size(header)
            if size < 0:
                raise ValueError("a negative size")
            body = exactly(size)
            if padding := -size % _BLOCK:
                exactly(padding)
            kind = header[156:157]
            if kind == _PAX:
                overrides = dict(_pax_records(body))
            elif kind == _GNU_NAME:
                overrides = {b"path": _text(body)}
            else:
                yield overrides.get(b"path") or _name(header), body
                overrides = {}
    except ValueError as error:
        raise ShortBatchError(f"The answer to a batch is not a tar archive: {error}.") from None


def _size(header: bytes) -> int:
    if header[124] == 0x80:  # GNU's form for 8 GiB and more
        return int.from_bytes(header[125:136], "big")
    return int(_text(header[124:136]), 8)


def _name(header: bytes) -> bytes:
    name = _text(header[:100])
    return _text(header[345:500]) + b"/" + name if header[345] and _is_ustar(header) else name


def _is_ustar(header: bytes) -> bool:
    return header[257:263] == _USTAR


def _text(field: bytes) -> bytes:
    return field.partition(b"\0")[0]


def _pax_records(body: bytes) -> Iterator[tuple[bytes, bytes]]:
    """A record is `LENGTH NAME=VALUE` and a line feed. The value may hold line feeds too."""
    start = 0
    while start < len(body):
        space = body.index(b" ", start)
        end = start + int(body[start:space])
        if not space < end <= len(body):
            raise ValueError("a PAX record of the wrong length")
        name, _, value = body[space + 1 : end - 1].partition(b"=")
        yield name, value
        start = end
