"""Targets for ranges and templates, each against a slow and plain reading of the same text."""

import itertools

from proxy.cache.reading.cold import aligned
from proxy.jobs.spec import InvalidJobError
from proxy.jobs.template import MAX_KEYS, Template
from proxy.origin.protocol import MAX_KEY_BYTES
from proxy.origin.ranges import ByteRange

RANGES = [b"bytes=0-9", b"bytes=10-", b"bytes=-10", b"bytes=-0", b"Bytes=99-100", b"bytes=0-1,5-6"]
TEMPLATES = [b"shard-{0001..0010}.tar", b"{0..100..5}", b"{a}/{8..11}-{00..2}", b"prefix/"]

_KEYS_COMPARED = 50


def _selected(header, size):
    """The offsets that a header asks for, or None if it is to be ignored."""
    unit, _, spec = header.partition("=")
    first, dash, last = spec.partition("-")
    digits = first + last
    if not (unit.lower() == "bytes" and dash and digits.isascii() and digits.isdigit()):
        return None
    if max(len(first), len(last)) > 19 or (first and last and int(last) < int(first)):
        return None
    if not first:
        return [offset for offset in range(size) if size - offset <= int(last)]
    return [offset for offset in range(size) if int(first) <= offset <= int(last or size)]


def byte_range(data):
    """A range selects the right bytes: as parsed, as sent on, and as rounded out to blocks."""
    header = data.decode(errors="surrogateescape")
    parsed = ByteRange.parse(header)
    if parsed is None:
        assert _selected(header, 1) is None
        return False
    for size in (0, 1, 10, 100):
        wanted = _selected(header, size)
        assert list(range(*parsed.within(size) or (0, 0))) == wanted
        assert _selected(parsed.header(), size) == wanted
        assert set(range(*aligned(parsed, 16).within(size) or (0, 0))) >= set(wanted)
    return True


def _expansion(text):
    for place, character in enumerate(text):
        inside, closed, rest = text[place + 1 :].partition("}")
        numbers = inside.split("..")
        is_numeric = inside.isascii() and all(map(str.isdigit, numbers))
        if character == "{" and closed and is_numeric and len(numbers) in (2, 3):
            first, last, step = map(int, [*numbers, 1][:3])
            for number in range(first, last + 1, step):
                start = text[:place] + str(number).zfill(len(numbers[0]))
                yield from (start + end for end in _expansion(rest))
            return
    yield text


def template(data):
    """A template is refused, or names the keys that nested loops would, within the limits."""
    text = data.decode(errors="ignore")
    try:
        parsed = Template(text)
    except InvalidJobError:
        return False
    keys = list(itertools.islice(parsed, _KEYS_COMPARED))
    assert keys == list(itertools.islice(_expansion(text), _KEYS_COMPARED))
    assert parsed.count <= MAX_KEYS
    assert not parsed.ranges or all(len(key.encode()) <= MAX_KEY_BYTES for key in keys)
    return True
