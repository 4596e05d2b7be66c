"""Reads a listing page with nothing unusual in it one field at a time. No I/O.

An XML parser takes six times as long over the same page.
"""

import re
from collections.abc import Sequence

# Reading this much at once holds up the event loop for a few milliseconds.
_USUAL_PAGE_BYTES = 2**20
_USUAL_START = re.compile(r'(?:<\?xml version="1.0"(?: encoding="(?i:UTF-8)")?\?>\s*)?<(\w+)[ >]')
_QUOTE = '(?:&quot;|&#34;|")'


def plain_field(name: str) -> re.Pattern[str]:
    return re.compile(f"<{name}>([^<&\r]*)</{name}>")


# Each matches a value only where it needs no unescaping and no normalising.
OBJECT_FIELDS = (
    plain_field("Key"),
    re.compile("<Size>([0-9]{1,19})</Size>"),
    re.compile(f"<ETag>{_QUOTE}([0-9a-f-]+){_QUOTE}</ETag>"),
    plain_field("LastModified"),
)


def usual_text(page: bytes, root: str) -> str | None:
    """The page, if it is a whole `root` element of modest size, with no comment or CDATA."""
    if len(page) > _USUAL_PAGE_BYTES or b"<!" in page:
        return None
    try:
        text = page.decode().rstrip()
    except UnicodeError:
        return None
    start = _USUAL_START.match(text)
    return text if start and start[1] == root and text.endswith(f"</{root}>") else None


def usual_columns(text: str, row: str, fields: Sequence[re.Pattern[str]]) -> list[list[str]] | None:
    """The values of each field, if every `row` element has them all."""
    columns = [field.findall(text) for field in fields]
    count = text.count(f"</{row}>")
    return columns if all(len(column) == count for column in columns) else None
