"""Reading one snapshot. It is a SQLite file that never changes, and is never read whole."""

import contextlib
import mmap
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

import msgspec

from proxy.errors import DiskError
from proxy.store.snapshots.model import FrozenObject, SnapshotInfo

FILE_FORMAT = 1
TABLES = """
CREATE TABLE objects (
    key TEXT PRIMARY KEY,
    size INTEGER NOT NULL,
    etag TEXT NOT NULL,
    last_modified TEXT NOT NULL,
    version_id TEXT NOT NULL
) WITHOUT ROWID;
CREATE TABLE info (json BLOB NOT NULL);
"""

# How many copies are remembered to match, so that a later epoch's hits need no query.
_REMEMBERED = 2**21

_FIND = "SELECT * FROM objects WHERE key = ?"
# A page is one JSON value, so that a thread lets go of the GIL once and not for each row.
_AS_JSON = """json_group_array(json_object(
    'key', key, 'size', size, 'etag', etag, 'last_modified', last_modified, 'version_id', version_id
))"""
_PAGE = f"""
    SELECT {_AS_JSON}
    FROM (SELECT * FROM objects WHERE key >= ? AND key < CAST(? AS TEXT) ORDER BY key LIMIT ?)
"""
_decode_page = msgspec.json.Decoder(list[FrozenObject]).decode


def read_page(db: sqlite3.Connection, prefix: str, first: str, most: int) -> list[FrozenObject]:
    # No UTF-8 text has the byte 0xFF, so every key with the prefix sorts below the upper bound.
    bounds = max(prefix, first), prefix.encode() + b"\xff"
    return _decode_page(db.execute(_PAGE, (*bounds, most)).fetchone()[0])


class Snapshot:
    """Any thread may use it. Its methods raise `DiskError`."""

    def __init__(self, path: Path, *, is_pinned: bool = False) -> None:
        self.path = path
        self.is_pinned = is_pinned
        self._lock, self._page_lock = threading.Lock(), threading.Lock()
        self._connections: list[sqlite3.Connection] = []
        with self._reporting():
            self.inode = path.stat().st_ino
            # One for look-ups, which hits wait for, and one for pages, which take longer.
            self._for_keys, self._for_pages = self._connect(), self._connect()
            if (
                found := self._for_keys.execute("PRAGMA user_version").fetchone()[0]
            ) != FILE_FORMAT:
                raise sqlite3.DatabaseError(f"it has format {found}, and not {FILE_FORMAT}")
            (document,) = self._for_keys.execute("SELECT json FROM info").fetchone()
            self.info = msgspec.json.decode(document, type=SnapshotInfo)
        self.covers = self.info.covers
        self._held_by = memoryview(mmap.mmap(-1, 8 * _REMEMBERED, mmap.MAP_PRIVATE)).cast("q")

    def __del__(self) -> None:
        for db in self._connections:
            db.close()

    def find(self, key: str) -> FrozenObject | None:
        """A few microseconds, once the file's upper pages are in memory."""
        try:
            with self._lock:
                rows = self._for_keys.execute(_FIND, (key,)).fetchall()
        except sqlite3.Error as error:
            raise self._failure(error) from error
        return FrozenObject(*rows[0]) if rows else None

    def is_held_by(self, key: str, entry_id: int, size: int, etag: str | None) -> bool:
        """Whether this cached copy is the key's version. An entry's bytes never change."""
        slot = entry_id % _REMEMBERED
        if self._held_by[slot] != entry_id:
            frozen = self.find(key)
            if frozen is None or not frozen.is_held_by(size, etag):
                return False
            self._held_by[slot] = entry_id
        return True

    def find_all(self, keys: Sequence[str]) -> dict[str, FrozenObject]:
        """Of up to some hundreds of keys. May block."""
        query = f"SELECT {_AS_JSON} FROM objects WHERE key IN ({', '.join('?' * len(keys))})"
        with self._reporting(), self._page_lock:
            found = _decode_page(self._for_pages.execute(query, keys).fetchone()[0])
        return {frozen.key: frozen for frozen in found}

    def page(self, prefix: str = "", first: str = "", most: int = 1000) -> list[FrozenObject]:
        """The objects under the prefix, from the key `first` on. May block."""
        with self._reporting(), self._page_lock:
            return read_page(self._for_pages, prefix, first, most)

    def _connect(self) -> sqlite3.Connection:
        address = f"{self.path.absolute().as_uri()}?mode=ro&immutable=1"
        self._connections.append(db := sqlite3.connect(address, uri=True, check_same_thread=False))
        db.execute("PRAGMA cache_size = -2000")
        return db

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error, msgspec.DecodeError, TypeError) as error:
            raise self._failure(error) from error

    def _failure(self, error: Exception) -> DiskError:
        return DiskError(f"the snapshot {self.path.stem} cannot be read ({error})")
