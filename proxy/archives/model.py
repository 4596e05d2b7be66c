"""What a shard is made of, how large it may be, and how it can be at fault."""

from collections.abc import Generator
from enum import IntEnum
from typing import NamedTuple, TypeVar

from proxy.errors import RequestError
from proxy.origin.protocol import ObjectRef
from proxy.origin.ranges import Span

T = TypeVar("T")

MAX_MEMBERS = 1_000_000  # headers of any kind but extensions, so folders count too
MAX_NAME_BYTES = 4096
MAX_ALL_NAMES_BYTES = 2**26
MAX_INFLATED_BYTES = 2**30  # of one deflated member

# A parser does no I/O. It yields each span that it needs, and is sent those bytes. It yields
# `PAUSE` during long work, so that its driver can let other requests run.
Parser = Generator[Span, bytes, T]
PAUSE = Span(0, 0)


class Packing(IntEnum):
    PLAIN = 0  # a tar's member: its bytes are the span
    STORED = 1  # a zip's: the span holds a local header, and then the bytes
    DEFLATED = 2
    SPARSE = 3
    ENCRYPTED = 4
    OTHER_METHOD = 5


class Member(NamedTuple):
    start: int  # with `stop`, the span of the shard that holds it
    stop: int
    size: int
    packed_size: int
    crc: int
    packing: int


class ShardError(Exception):
    """The message completes a sentence that begins with the shard's name."""

    status, code = 422, "InvalidArchive"

    def naming(self, ref: ObjectRef) -> RequestError:
        return RequestError(self.status, self.code, f"The shard {ref.bucket}/{ref.key} {self}.")


class DamagedShardError(ShardError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"is damaged: {reason}")


class UnsupportedShardError(ShardError):
    status, code = 501, "NotImplemented"


def clean_name(name: bytes) -> bytes:
    """`a`, `/a` and `./a` name the same member."""
    start = 0
    while name.startswith((b"/", b"./"), start):
        start += 1
    return name[start:]


class Members:
    """What a parser has found so far, by name in UTF-8 and in the shard's order."""

    def __init__(self, other_encoding: str) -> None:
        self.by_name: dict[bytes, Member] = {}
        self._other_encoding = other_encoding
        self._count = 0
        self._names_bytes = 0

    def add(self, name: bytes, member: Member | None) -> None:
        """None stands for what is not a file, such as a folder. Of duplicates the first wins."""
        self._count += 1
        if self._count > MAX_MEMBERS:
            raise ShardError(f"has more than {MAX_MEMBERS:,} members")
        name = self._spell(name)
        self._names_bytes += len(name)
        if self._names_bytes > MAX_ALL_NAMES_BYTES:
            raise ShardError(f"has names of more than {MAX_ALL_NAMES_BYTES:,} bytes in all")
        if member and name and not name.endswith(b"/"):
            self.by_name.setdefault(name, member)

    def find(self, name: bytes) -> Member | None:
        return self.by_name.get(self._spell(name))

    def _spell(self, name: bytes) -> bytes:
        if len(name) > MAX_NAME_BYTES:
            raise ShardError(f"has a member whose name is longer than {MAX_NAME_BYTES:,} bytes")
        try:
            name.decode()
        except UnicodeDecodeError:
            name = name.decode(self._other_encoding).encode()
        return clean_name(name)
