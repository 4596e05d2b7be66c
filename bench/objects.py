"""Objects made from their names, so that origin and client agree without storing any.

A bucket called `size-N` holds every key, each N bytes long. A body is a repeated random pattern
that ends in a digest of the object's path. Only that ending differs between keys, so the origin
can give each a true CRC32 without reading it through.
"""

import base64
import functools
import hashlib
import json
import random
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
ENDING_SIZE = 16

# The length is prime, so a block served from the wrong offset does not look right.
_PATTERN = memoryview(random.Random(0).randbytes(1_000_003))
_PATH = re.compile(r"/size-(\d+)/(.+)")


@dataclass(frozen=True)
class Object:
    size: int
    key: str

    range = None  # the Range header that asks for it

    @staticmethod
    def at(path: str) -> "Object | None":
        match = _PATH.fullmatch(path)
        if match is None or int(match[1]) < ENDING_SIZE:
            return None
        kind = Weights if match[2].endswith(".safetensors") else Object
        return kind(int(match[1]), match[2])

    @property
    def bucket(self) -> str:
        return f"size-{self.size}"

    @property
    def path(self) -> str:
        return f"/{self.bucket}/{self.key}"

    @property
    def ending(self) -> bytes:
        return hashlib.blake2b(self.path.encode(), digest_size=ENDING_SIZE).digest()

    @property
    def etag(self) -> str:
        return f'"{self.ending.hex()}"'

    @property
    def crc32(self) -> str:
        checksum = zlib.crc32(self.ending, _pattern_crc32(self.size - ENDING_SIZE))
        return base64.b64encode(checksum.to_bytes(4)).decode()

    def pieces(self, start: int, stop: int) -> Iterator[memoryview]:
        """The bytes from `start` up to `stop`, without copying."""
        boundary = self.size - ENDING_SIZE
        yield from _pattern(start, min(stop, boundary))
        if stop > boundary:
            yield memoryview(self.ending)[max(start - boundary, 0) : stop - boundary]


class Weights(Object):
    """A safetensors file: a header, and then tensors of `TENSOR_SIZE` that hold the usual bytes."""

    HEADER_SIZE, TENSOR_SIZE = 16 * KIB, 32 * MIB

    @property
    def tensors(self) -> dict[str, tuple[int, int]]:
        """Where each starts and stops, counted from the end of the header."""
        length, step = self.size - self.HEADER_SIZE, self.TENSOR_SIZE
        return {f"{self.key}:{at}": (at, min(at + step, length)) for at in range(0, length, step)}

    @property
    def crc32(self) -> str:
        checksum = 0
        for piece in self.pieces(0, self.size):
            checksum = zlib.crc32(piece, checksum)
        return base64.b64encode(checksum.to_bytes(4)).decode()

    def pieces(self, start: int, stop: int) -> Iterator[memoryview]:
        if start < self.HEADER_SIZE:
            yield memoryview(self._header())[start:stop]
        if stop > self.HEADER_SIZE:
            yield from super().pieces(max(start, self.HEADER_SIZE), stop)

    def _header(self) -> bytes:
        table = {
            name: {"dtype": "F16", "shape": [(stop - start) // 2], "data_offsets": [start, stop]}
            for name, (start, stop) in self.tensors.items()
        }
        text = json.dumps(table).encode().ljust(self.HEADER_SIZE - 8)
        return len(text).to_bytes(8, "little") + text


@dataclass(frozen=True)
class Part:
    """A range of an object, which a client reads and checks as it does a whole one."""

    whole: Object
    start: int
    size: int

    @property
    def path(self) -> str:
        return self.whole.path

    @property
    def range(self) -> str:
        return f"bytes={self.start}-{self.start + self.size - 1}"

    @property
    def ending(self) -> bytes:
        return b"".join(self.pieces(self.size - ENDING_SIZE, self.size))

    def pieces(self, start: int, stop: int) -> Iterator[memoryview]:
        return self.whole.pieces(self.start + start, self.start + stop)


Readable = Object | Part


def sample(size: int, number: int, prefix: str) -> Object:
    return Object(size, f"{prefix}/sample-{number:07}.bin")


def dataset(size: int, count: int, prefix: str = "train") -> list[Object]:
    return [sample(size, number, prefix) for number in range(count)]


def size_name(size: int) -> str:
    for unit, name in ((GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")):
        if size % unit == 0:
            return f"{size // unit} {name}"
    return f"{size} B"


def _pattern(start: int, stop: int) -> Iterator[memoryview]:
    while start < stop:
        offset = start % len(_PATTERN)
        piece = _PATTERN[offset : offset + stop - start]
        yield piece
        start += len(piece)


@functools.cache
def _pattern_crc32(length: int) -> int:
    checksum = 0
    for piece in _pattern(0, length):
        checksum = zlib.crc32(piece, checksum)
    return checksum
