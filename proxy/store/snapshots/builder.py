"""Writing a snapshot. It has a draft's name until it is whole, so a kill leaves all or nothing."""

import fcntl
import os
import secrets
import sqlite3
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

import msgspec

from proxy.store.snapshots.model import (
    MAX_OBJECTS,
    ContentDigest,
    FrozenObject,
    SnapshotError,
    SnapshotInfo,
)
from proxy.store.snapshots.snapshot import FILE_FORMAT, TABLES, read_page

DRAFT_SUFFIX = ".draft"

_ROWS_A_STATEMENT = 500
_PAGE_ROWS = 500


class SnapshotBuilder:
    """For one thread at a time. Its methods block, and raise `OSError` or `sqlite3.Error`."""

    def __init__(self, folder: Path, bucket: str, prefixes: tuple[str, ...]) -> None:
        self.path = folder / f"{secrets.token_hex(8)}{DRAFT_SUFFIX}"
        self.objects = self.bytes = 0
        self._versioned = 0
        self._bucket, self._prefixes = bucket, prefixes
        self._digest = ContentDigest(bucket, prefixes)
        self._digested_to = ""  # the least key that is not in the digest yet
        # The lock tells others that the draft is not a dead worker's.
        self._file = os.open(self.path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
        fcntl.flock(self._file, fcntl.LOCK_EX)
        self._db = sqlite3.connect(self.path, isolation_level=None, check_same_thread=False)
        self._db.executescript(f"""
            PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -4000;
            PRAGMA user_version = {FILE_FORMAT}; {TABLES}
        """)

    def add(self, objects: Sequence[FrozenObject]) -> None:
        """In any order. Raises `sqlite3.IntegrityError` for a key that has been added before."""
        self.objects += len(objects)
        if self.objects > MAX_OBJECTS:
            raise SnapshotError(
                "SnapshotTooLarge", f"A snapshot has up to {MAX_OBJECTS:,} keys.", 413
            )
        self.bytes += sum(each.size for each in objects)
        self._versioned += sum(bool(each.version_id) for each in objects)
        for start in range(0, len(objects), _ROWS_A_STATEMENT):
            rows = objects[start : start + _ROWS_A_STATEMENT]
            query = f"INSERT INTO objects VALUES {', '.join(['(?, ?, ?, ?, ?)'] * len(rows))}"
            self._db.execute(query, [*chain.from_iterable(map(msgspec.structs.astuple, rows))])

    def digest_more(self) -> bool:
        """Once all are added, take the next page into the digest. False if there was none."""
        page = read_page(self._db, "", self._digested_to, _PAGE_ROWS)
        if page:
            self._digest.update(page)
            self._digested_to = page[-1].key + "\0"
        return bool(page)

    def finish(self, name: str, created_at: float, as_of: str | None = None) -> SnapshotInfo:
        """Complete the digest, and make the file durable."""
        while self.digest_more():
            pass
        counts = self.objects, self.bytes, self._versioned
        identity = name, self._bucket, self._prefixes, created_at
        info = SnapshotInfo(*identity, *counts, str(self._digest), as_of)
        self._db.execute("INSERT INTO info VALUES (?)", (msgspec.json.encode(info),))
        os.fsync(self._file)
        return info

    def close(self) -> None:
        """The draft goes. If it was published, the snapshot's own name keeps the file."""
        self._db.close()
        self.path.unlink(missing_ok=True)
        os.close(self._file)
