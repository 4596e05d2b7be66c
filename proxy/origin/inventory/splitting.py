"""Guesses where to split a range of keys, from one page of it. No I/O.

Keys are read as numbers whose digits are the characters seen in the page, so that decimal, hex
and other names all come out about evenly spread. A poor guess costs time, and never a key.
"""

import re
import sys
from collections.abc import Sequence

from proxy.origin.protocol import MAX_KEY_BYTES

# A range keeps about this many pages for itself, and is not split if it has few left.
_PAGES_KEPT = 16
_FEWEST_PAGES = 6
_SAMPLES = 32
# How many characters count, past those that all keys of the page share.
_PRECISION = 4
# A store repeats the start in its answer, and not every store encodes it there.
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def split_point(
    prefix: str, keys: Sequence[str], until: str | None, earlier: str | None = None
) -> str | None:
    """A key after all of `keys`, which are in order, and before `until`; None if none is worth it.

    `earlier` is where the range that this one came from was. Going twice as far as from there
    gets past keys that lie in many small clusters.
    """
    first, last = keys[0], keys[-1]
    width = _shared_length(first, last) + _PRECISION
    start = len(prefix) if until is None else _shared_length(earlier or first, until)
    sample = [*keys[:: len(keys) // _SAMPLES + 1], last, until or "", earlier or ""]
    seen = set("".join(key[start:width] for key in sample))
    if first == last or not seen:
        return None
    digits = _digits(seen)

    def number(key: str) -> int:
        total = 0
        for digit in key[start:width].ljust(width - start, chr(digits[0])):
            total = total * len(digits) + digits.index(ord(digit))
        return total

    page = max(number(last) - number(first), 1)
    left = (len(digits) ** (width - start) if until is None else number(until)) - number(last)
    if left < _FEWEST_PAGES * page:
        return None
    stride = max(_PAGES_KEPT * page, 2 * (number(first) - number(earlier or first)))
    point, spelled = number(last) + min(stride, left // 2), ""
    for _ in range(start, width):
        point, value = divmod(point, len(digits))
        spelled = chr(digits[value]) + spelled
    key = last[:start] + spelled
    is_inside = last < key and (until is None or key < until)
    is_text = not _NOT_IN_XML.search(key)
    return key if is_inside and is_text and len(key.encode()) <= MAX_KEY_BYTES else None


def _digits(seen: set[str]) -> Sequence[int]:
    """One more than were seen, which leaves room for keys that begin with a greater character."""
    codes = sorted({*map(ord, seen), min(ord(max(seen)) + 1, sys.maxunicode)})
    if sum(not each.isascii() for each in seen) > _SAMPLES:
        # A sample shows only a few of the characters of a large script, such as Chinese.
        return range(codes[0], codes[-1] + 1)
    return codes


def _shared_length(one: str, other: str) -> int:
    differing = (at for at, pair in enumerate(zip(one, other, strict=False)) if pair[0] != pair[1])
    return next(differing, min(len(one), len(other)))
