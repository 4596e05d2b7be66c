"""Templates such as `shard-{0001..0100}.tar` and `{0..100..5}`, which expand key by key."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from proxy.jobs.spec import InvalidJobError, check_key

MAX_KEYS = 100_000_000

_RANGE = re.compile(r"\{([0-9]{1,18})\.\.([0-9]{1,18})(?:\.\.([0-9]{1,18}))?\}")
# Taken as plain text, a mistyped range would select nothing, and the job would seem to succeed.
_MISTYPED = re.compile(r"\{[^{}]*\.\.[^{}]*\}?")


class _Range(NamedTuple):
    numbers: range
    width: int
    suffix: str  # the text up to the next range


class Template:
    def __init__(self, text: str) -> None:
        self.head, *pieces = _RANGE.split(text)
        self.ranges = [_parse(*pieces[start : start + 4]) for start in range(0, len(pieces), 4)]
        for literal in (self.head, *(each.suffix for each in self.ranges)):
            if mistyped := _MISTYPED.search(literal):
                raise InvalidJobError(f"{mistyped[0]!r} is not a range such as {{0..100..5}}.")
        self.count = math.prod(len(each.numbers) for each in self.ranges)
        if self.count > MAX_KEYS:
            raise InvalidJobError(f"A template can name up to {MAX_KEYS:,} keys.")
        if self.ranges:
            check_key(self._key(self.count - 1))  # the longest

    def __iter__(self) -> Iterator[str]:
        return self.keys_from(0)

    def keys_from(self, start: int) -> Iterator[str]:
        return map(self._key, range(start, self.count))

    def _key(self, position: int) -> str:
        tail = ""
        for numbers, width, suffix in reversed(self.ranges):
            position, place = divmod(position, len(numbers))
            tail = f"{numbers[place]:0{width}}{suffix}{tail}"
        return self.head + tail


def _parse(first: str, last: str, step: str | None, suffix: str) -> _Range:
    if int(first) > int(last):
        raise InvalidJobError(f"The range from {first} to {last} runs backwards.")
    if step and not int(step):
        raise InvalidJobError("A range's step cannot be 0.")
    return _Range(range(int(first), int(last) + 1, int(step or 1)), len(first), suffix)
