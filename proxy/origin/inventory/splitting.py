"""Guesses where to split a range of keys, from one page of it. No I/O.

Keys are read as numbers whose digits are the characters seen in the page, so that decimal, hex
and other names all come out about evenly spread. A poor guess costs time, and never a key.
"""

from collections.abc import Sequence

from proxy.origin.protocol import MAX_KEY_BYTES

# A range keeps about this many pages for itself, and is not split if it has few left.
_PAGES_KEPT = 16
_FEWEST_PAGES = 6
_SAMPLES = 32
# How many characters count, past those that all keys of the page share.
_PRECISION = 4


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
    # One digit more leaves room for keys that begin with a character greater than any seen.
    beyond = chr(min(ord(max(seen)) + 1, 0x10FFFF))
    digits = sorted(seen | {beyond} if beyond.isprintable() else seen)
    values = {digit: value for value, digit in enumerate(digits)}

    def number(key: str) -> int:
        total = 0
        for digit in key[start:width].ljust(width - start, digits[0]):
            total = total * len(digits) + values[digit]
        return total

    page = max(number(last) - number(first), 1)
    left = (len(digits) ** (width - start) if until is None else number(until)) - number(last)
    if left < _FEWEST_PAGES * page:
        return None
    stride = max(_PAGES_KEPT * page, 2 * (number(first) - number(earlier or first)))
    point, spelled = number(last) + min(stride, left // 2), ""
    for _ in range(start, width):
        point, value = divmod(point, len(digits))
        spelled = digits[value] + spelled
    key = last[:start] + spelled
    is_inside = last < key and (until is None or key < until)
    return key if is_inside and len(key.encode()) <= MAX_KEY_BYTES else None


def _shared_length(one: str, other: str) -> int:
    differing = (at for at, pair in enumerate(zip(one, other, strict=False)) if pair[0] != pair[1])
    return next(differing, min(len(one), len(other)))
