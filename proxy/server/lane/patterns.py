"""Recognising a request's headers without parsing them. No I/O.

A client sends the same headers time after time, but for a few values. So the first request of a
kind is checked line by line, and kept as a pattern: its bytes, with holes for the values that have
been seen to vary. Matching a pattern takes a fifth of the time that a parser does.

The grammar is far stricter than HTTP's. Whatever it accepts, any parser reads in the same way.
"""

import re
from collections.abc import Callable, Sequence, Set
from struct import Struct
from typing import Any, Generic, TypeVar

from proxy.server.http.limits import MAX_HEADER_BYTES, MAX_HEADERS

VERSION = b" HTTP/1.1\r\n"

_HEADERS = re.compile(rb"(?:[A-Za-z0-9_.-]+: [ -~]*\r\n)+\r\n")
# Under this table, only printable text stays ASCII.
_MARK_UNPRINTABLE = bytes(byte if ord(" ") <= byte <= ord("~") else 0xFF for byte in range(256))
_MAX_LENGTHS = 256
_MAX_OF_ONE_LENGTH = 4
_NO_MATCH = None, (), b""

Meaning = TypeVar("Meaning")
Values = tuple[bytes, ...]
_Pairs = Sequence[tuple[bytes, bytes]]
_Interpret = Callable[[tuple[str, ...]], Meaning | None]


class Pattern(Generic[Meaning]):
    """The bytes of a request from its HTTP version on, with holes for the values that vary."""

    def __init__(
        self, pairs: _Pairs, holes: set[str], interpret: _Interpret[Meaning], telling: Set[str]
    ) -> None:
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
        self.stretch_form = Struct("".join(f"{a}s{b}x" for a, b in spans))
        self.hole_form = Struct("".join(f"{a}x{b}s" for a, b in spans[:-1]))
        self.constants = tuple(value for name, value in self.headers.items() if name not in holes)
        holes_first = sorted(self.headers, key=lambda name: name not in holes)
        self.meaning = interpret(tuple(holes_first))
        self.significant = [
            n for n, name in enumerate(holes_first[: len(holes)]) if name in telling
        ]
        self.significant_bytes = sum(len(self.headers[name]) for name in holes & telling)
        # The lane's cached responses and key-only templates, which go when this pattern does.
        self.responses: dict[bytes, Any] = {}
        self.key_only: dict[bytes, Any] = {}


class Patterns(Generic[Meaning]):
    def __init__(self, interpret: _Interpret[Meaning], telling: Set[str] = frozenset()) -> None:
        """`interpret` is given a pattern's header names, in lower case and in its values' order.

        `telling` names the headers whose values can change an answer.
        """
        self._interpret = interpret
        self._telling = telling
        self._by_length: dict[int, list[Pattern[Meaning]]] = {}

    def match(self, data: bytes, start: int) -> tuple[Meaning | None, Values]:
        """The meaning and values of the headers that follow the `VERSION` at `start`, if any."""
        pattern, holes, _ = self.find(data[start:])
        return (pattern.meaning, holes + pattern.constants) if pattern else (None, ())

    def find(self, data: bytes) -> tuple[Pattern[Meaning] | None, Values, bytes]:
        """The request's pattern, the values in its holes, and its key.

        The key is the request line followed by those values that can change the answer. So two
        requests with the same pattern and the same key ask for the same thing.
        """
        start, end = data.find(VERSION), len(data)
        if start < 0 or end > MAX_HEADER_BYTES:
            return _NO_MATCH
        for pattern in self._by_length.get(end - start, ()):
            if pattern.stretch_form.unpack_from(data, start) == pattern.stretches:
                holes = pattern.hole_form.unpack_from(data, start)
                if not b"".join(holes).translate(_MARK_UNPRINTABLE).isascii():
                    return _NO_MATCH
                request_key = data[:start]
                for place in pattern.significant:
                    request_key += holes[place]
                return pattern, holes, request_key
        return self.find(data) if self._learn(data, start) else _NO_MATCH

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
        pattern = Pattern(pairs, holes, self._interpret, self._telling)
        known[:] = pattern, *known[: _MAX_OF_ONE_LENGTH - 1]
        return True
