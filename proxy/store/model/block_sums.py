"""The state of each of an entry's blocks: absent, reserved, or the checksum of its bytes.

An object of up to one page of blocks has them in its own row. A larger one has a row of
`block_pages` for each page that is in use, so nothing costs more because the object is huge.
"""

import sqlite3
from array import array
from collections.abc import Iterable, Iterator, Mapping

ABSENT = 0
RESERVED = 1  # its space is charged, and it may be partly written

PAGE_BLOCKS = 256

Pages = list[tuple[int, bytes]]


class PagedSums:
    """Stands in for the array of a large object's blocks."""

    def __init__(self, count: int, pages: Iterable[tuple[int, bytes]]) -> None:
        self._count = count
        self._pages = {number: _checked_page(sums) for number, sums in pages}

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, block: int) -> int:
        page = self._pages.get(block // PAGE_BLOCKS)
        return page[block % PAGE_BLOCKS] if page else ABSENT

    def __iter__(self) -> Iterator[int]:
        return map(self.__getitem__, range(self._count))


def block_count(size: int, block_size: int) -> int:
    return -(-size // block_size)


def blank_column(count: int) -> bytes:
    """The `sums` of a new row whose blocks are all absent."""
    return b"" if count > PAGE_BLOCKS else bytes(8 * count)


def decode(count: int, stored: bytes | Pages) -> "array[int] | PagedSums":
    """From a row's `sums`, or from `read_pages`. Raises `ValueError` if they do not fit."""
    if count > PAGE_BLOCKS:
        return PagedSums(count, stored if isinstance(stored, list) else ())
    if not isinstance(stored, bytes) or len(stored) != 8 * count:
        raise ValueError("the row has another number of blocks than its object")
    return array("Q", stored)


def read_pages(db: sqlite3.Connection, entry_id: int) -> Pages:
    query = "SELECT page, sums FROM block_pages WHERE entry_id = ?"
    return db.execute(query, (entry_id,)).fetchall()


def write_page(db: sqlite3.Connection, entry_id: int, page: int, sums: bytes) -> None:
    padded = sums.ljust(8 * PAGE_BLOCKS, b"\0")
    db.execute("REPLACE INTO block_pages VALUES (?, ?, ?)", (entry_id, page, padded))


class BlockEditor:
    """Reads and changes some of one entry's blocks in the index, loading only their pages."""

    def __init__(self, db: sqlite3.Connection, entry_id: int, column: bytes) -> None:
        """`column` is the row's `sums`."""
        self._db = db
        self._entry_id = entry_id
        self._is_paged = not column
        self._pages = {0: array("Q", column)} if column else {}

    def get(self, block: int) -> int:
        return self._page(block // PAGE_BLOCKS)[block % PAGE_BLOCKS]

    def save(self, states: Mapping[int, int]) -> bytes:
        """Returns the new value for the row's `sums`."""
        for block, state in states.items():
            self._page(block // PAGE_BLOCKS)[block % PAGE_BLOCKS] = state
        if not self._is_paged:
            return self._pages[0].tobytes()
        for number, page in self._pages.items():
            write_page(self._db, self._entry_id, number, page.tobytes())
        return b""

    def _page(self, number: int) -> "array[int]":
        if number not in self._pages:
            query = "SELECT sums FROM block_pages WHERE entry_id = ? AND page = ?"
            row = self._db.execute(query, (self._entry_id, number)).fetchone()
            self._pages[number] = _checked_page(row[0] if row else blank_column(PAGE_BLOCKS))
        return self._pages[number]


def _checked_page(sums: bytes) -> "array[int]":
    if not isinstance(sums, bytes) or len(sums) != 8 * PAGE_BLOCKS:
        raise sqlite3.DatabaseError("a page of block checksums is malformed")
    return array("Q", sums)
