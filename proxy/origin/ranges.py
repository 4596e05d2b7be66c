"""Byte ranges: as a client asks for them, and as they fall on an object of known size."""

import re
from typing import NamedTuple

from proxy.errors import OriginError

# Nineteen digits hold any real offset, and keep `int` from being fed a megabyte of them.
_SINGLE_RANGE = re.compile(r"bytes=([0-9]{0,19})-([0-9]{0,19})", re.IGNORECASE)


class MisfitRangeError(OriginError):
    """The origin answered a range with a part that is not the one asked for, or cannot be."""

    def __init__(self, message: str) -> None:
        super().__init__(502, "BadGateway", message)


class Span(NamedTuple):
    """The bytes from `start` up to, and not including, `stop`."""

    start: int
    stop: int

    @property
    def length(self) -> int:
        return self.stop - self.start


class ByteRange(NamedTuple):
    """A range as a Python slice has it: a negative `start` counts from the end."""

    start: int
    stop: int | None = None

    @classmethod
    def parse(cls, header: str) -> "ByteRange | None":
        """Read a Range header. Like S3, ignore one that is malformed or has several ranges."""
        match = _SINGLE_RANGE.fullmatch(header)
        if not match:
            return None
        first, last = match.groups()
        if not first:
            if not last:
                return None
            return cls(-int(last)) if int(last) else cls(0, 0)
        if not last:
            return cls(int(first))
        start, stop = int(first), int(last) + 1
        return cls(start, stop) if start < stop else None

    def header(self) -> str:
        if self.start < 0 or self.stop == 0:
            return f"bytes=-{-self.start}"
        return f"bytes={self.start}-{'' if self.stop is None else self.stop - 1}"

    def within(self, size: int) -> Span | None:
        """The bytes that this selects of `size`, or None if it cannot be satisfied."""
        start, stop = self
        if start < 0:
            return Span(max(size + start, 0), size)
        if stop is None or stop > size:
            stop = size
        return Span(start, stop) if start < stop else None
