"""The index's records in key order, read on a thread without using the map of hot entries."""

import asyncio
import sqlite3
from collections.abc import AsyncGenerator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from operator import attrgetter

import msgspec

from proxy.freshness.attributes import Attributes
from proxy.freshness.observation import Observation
from proxy.store.disk.health import DISK_FAILURES
from proxy.store.index.writer import Connection
from proxy.store.model.entry import DamagedRowError
from proxy.store.store import Store

_PAGE_ROWS = 128

# A page is one JSON value, so that the thread lets go of the GIL once and not for each row.
_RECORDS = """json_group_array(json_array(
    key, id, json_extract(CAST(facts AS TEXT), '$[0]'), stored, source,
    cached_at, checked_at, fresh, doubted != 0
))"""
# No UTF-8 text has the byte 0xFF, so every key with the prefix sorts below the upper bound.
_PAGE = f"""
    SELECT {_RECORDS} FROM (
        SELECT * FROM entries
        WHERE bucket = :bucket AND key >= :first AND key < CAST(:bound AS TEXT) AND version_id = ''
        ORDER BY key LIMIT {_PAGE_ROWS}
    )
"""


class Cached(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """The record of an object's current version, as it stood when its page was read."""

    key: str
    id: int
    attributes: Attributes
    stored: int
    source: str
    cached_at: int
    checked_at: int
    fresh: bool
    doubted: bool

    @property
    def is_whole(self) -> bool:
        return self.stored == self.attributes.size


_COMPARED = attrgetter("key", "size", "etag", "version")
_DECODER = msgspec.json.Decoder(list[Cached], strict=False)


def find_cached(db: sqlite3.Connection, bucket: str, keys: Sequence[str]) -> list[Cached]:
    """The records of those of the keys that are cached. May block."""
    places = ", ".join("?" * len(keys))
    rows = f"entries WHERE bucket = ? AND key IN ({places}) AND version_id = ''"
    return _select(db, rows, [bucket, *keys])


def find_differing(
    db: sqlite3.Connection, bucket: str, observations: Sequence[Observation]
) -> list[Cached]:
    """The same for only those copies of which an observation says anything new."""
    values = [*chain.from_iterable(map(_COMPARED, observations)), bucket]
    rows = f"""
        (VALUES {", ".join(["(?, ?, ?, ?)"] * len(observations))}) CROSS JOIN entries
        ON bucket = ? AND key = column1 AND version_id = ''
        WHERE size IS NOT column2 OR column4 NOT NULL
        OR json_extract(CAST(facts AS TEXT), '$[0].etag') IS NOT column3
    """
    try:
        return _select(db, rows, values)
    except UnicodeEncodeError:  # an ETag with bytes that are not text, which SQL cannot compare
        return find_cached(db, bucket, [seen.key for seen in observations])


def _select(db: sqlite3.Connection, rows: str, values: Sequence[object]) -> list[Cached]:
    (records,) = db.execute(f"SELECT {_RECORDS} FROM {rows}", values).fetchone()
    try:
        return _DECODER.decode(records)
    except msgspec.DecodeError as error:
        raise DamagedRowError("a row of the index is malformed") from error


async def list_cached(
    store: Store, bucket: str, prefix: str, *, start_after: str = ""
) -> AsyncGenerator[list[Cached], None]:
    """Pages, none of them empty. Raises `DiskError`. Close it with `contextlib.aclosing`."""
    connection = Connection(store.volume)
    thread = ThreadPoolExecutor(1, "listing")
    bound = prefix.encode() + b"\xff"

    def read(after: str) -> str:
        first = max(prefix, after + "\0")  # the least key above `after`
        values = {"bucket": bucket, "first": first, "bound": bound}
        return str(connection.get().execute(_PAGE, values).fetchone()[0])

    try:
        # A scan reads each page of the index once, so keeping them would only take memory.
        thread.submit(lambda: connection.get().execute("PRAGMA cache_size = 64"))
        next_page = thread.submit(read, start_after)
        while page := _DECODER.decode(await asyncio.wrap_future(next_page)):
            next_page = thread.submit(read, page[-1].key)
            yield page
    except (*DISK_FAILURES, msgspec.DecodeError) as error:
        raise store.health.failed(error) from error
    finally:
        thread.submit(connection.close)  # after any read that is still under way
        thread.shutdown(wait=False)
