"""Recognising a request's headers without parsing them. No I/O.

A client sends the same headers time after time, but for a few values. So the first request of a
kind is checked line by line, and kept as a pattern: its bytes, with holes for the values that have
been seen to vary. Matching a pattern takes a fifth of the time that a parser does.

The grammar is far stricter than HTTP's. Whatever it accepts, any parser reads in the same way.
"""

import re
from collections.abc import Callable, Sequence
from struct import Struct
from typing import Generic, TypeVar

from proxy.server.limits import MAX_HEADERS

VERSION = b" HTTP/1.1\r\n"

_HEADERS = re.compile(rb"(?:[A-Za-z0-9_.-]+: [ -~]*\r\n)+\r\n")
# Under this table, only printable text stays ASCII.
_MARK_UNPRINTABLE = bytes(byte if ord(" ") <= byte <= ord("~") else 0xFF for byte in range(256))
_MAX_LENGTHS = 256
_MAX_OF_ONE_LENGTH = 4

Meaning = TypeVar("Meaning")
Values = tuple[bytes, ...]
_Pairs = Sequence[tuple[bytes, bytes]]
_Interpret = Callable[[tuple[str, ...]], Meaning | None]


class _Pattern(Generic[Meaning]):
    """The end of a request, from its version on."""

    def __init__(self, pairs: _Pairs, holes: set[str], interpret: _Interpret[Meaning]) -> None:
        self.layout = [(spelling, len(value)) for spelling, value in pairs]
        self.headers = {spelling.decode().lower(): value for spelling, value in pairs}
        self.holes = holes
        stretches, widths = [VERSION], []
        for name, (spelling, value) in zip(self.headers, pairs, strict=True):
            stretches[-1] += spelling + b": "
            if name in holes:
                stretches.append(b"\r\n")
                widths.append(len(value))
            else:
                stretches[-1] += value + b"\r\n"
        stretches[-1] += b"\r\n"
        spans = list(zip(map(len, stretches), [*widths, 0], strict=True))
        self.stretches = tuple(stretches)
        self.read_stretches = Struct("".join(f"{a}s{b}x" for a, b in spans)).unpack_from
        self.read_holes = Struct("".join(f"{a}x{b}s" for a, b in spans[:-1])).unpack_from
        self.constants = tuple(value for name, value in self.headers.items() if name not in holes)
        holes_first = sorted(self.headers, key=lambda name: name not in holes)
        self.meaning = interpret(tuple(holes_first))


class Patterns(Generic[Meaning]):
    def __init__(self, interpret: _Interpret[Meaning]) -> None:
        """`interpret` is given a pattern's header names, in lower case and in its values' order."""
        self._interpret = interpret
        self._by_length: dict[int, list[_Pattern[Meaning]]] = {}

    def match(self, data: bytes, start: int) -> tuple[Meaning | None, Values]:
        """The headers' meaning and values, if from the `VERSION` at `start` on there is no more."""
        for pattern in self._by_length.get(len(data) - start, ()):
            if pattern.read_stretches(data, start) == pattern.stretches:
                values = pattern.read_holes(data, start)
                if not b"".join(values).translate(_MARK_UNPRINTABLE).isascii():
                    return None, ()
                return pattern.meaning, values + pattern.constants
        return self.match(data, start) if self._learn(data, start) else (None, ())

    def _learn(self, data: bytes, start: int) -> bool:
        if not _HEADERS.fullmatch(data, start + len(VERSION)):
            return False
        lines = [line.partition(b": ") for line in data[start:].split(b"\r\n")[1:-2]]
        pairs = [(spelling, value) for spelling, _, value in lines]
        headers = {spelling.decode().lower(): value for spelling, value in pairs}
        if not len(headers) == len(pairs) < MAX_HEADERS:
            return False
        if len(self._by_length) >= _MAX_LENGTHS:
            self._by_length.clear()
        known = self._by_length.setdefault(len(data) - start, [])
        layout = [(spelling, len(value)) for spelling, value in pairs]
        holes: set[str] = set()
        if similar := next((pattern for pattern in known if pattern.layout == layout), None):
            known.remove(similar)
            holes = similar.holes | {n for n in headers if headers[n] != similar.headers[n]}
        known[:] = _Pattern(pairs, holes, self._interpret), *known[: _MAX_OF_ONE_LENGTH - 1]
        return True
