"""The index's tables, and how a connection to them is set up."""

import os
import re
import sqlite3
import time
from contextlib import closing
from pathlib import Path

from proxy.store.model.format import APPLICATION_ID, FORMAT, refuse_newer_format

PAGE_SIZE = 4096
# The bucket of entries that are no origin's objects, such as shards' indexes. No URL names it.
OWN_BUCKET = "_warmget"

_FORMAT_1 = """
CREATE TABLE entries (
    id INTEGER PRIMARY KEY AUTOINCREMENT,  -- names the file, and is never used again
    bucket TEXT NOT NULL,
    key TEXT NOT NULL,
    version_id TEXT NOT NULL,              -- empty for the current version
    source TEXT NOT NULL,
    size INTEGER NOT NULL,
    block_size INTEGER NOT NULL,
    stored INTEGER NOT NULL DEFAULT 0,     -- bytes present
    charge INTEGER NOT NULL DEFAULT 0,     -- disk space taken or reserved
    repairs INTEGER NOT NULL DEFAULT 0,    -- times that a block was found damaged
    cached_at INTEGER NOT NULL,            -- nanoseconds since 1970
    checked_at INTEGER NOT NULL,
    fresh INTEGER NOT NULL,
    doubted INTEGER NOT NULL,
    used_at INTEGER NOT NULL,              -- a count of reads; may lag behind the last use
    pinned INTEGER NOT NULL DEFAULT 0,     -- never evicted to make room
    seal INTEGER NOT NULL,
    lines BLOB NOT NULL,
    whole_lines BLOB NOT NULL,
    checksum_lines BLOB NOT NULL,
    facts BLOB NOT NULL,
    sums BLOB NOT NULL                     -- 8 bytes a block; empty if they are in block_pages
);
CREATE UNIQUE INDEX entries_by_name ON entries (bucket, key, version_id);
CREATE INDEX entries_by_use ON entries (used_at) WHERE NOT pinned;

CREATE TABLE usage (
    bucket TEXT PRIMARY KEY,
    objects INTEGER NOT NULL,
    stored INTEGER NOT NULL,
    charge INTEGER NOT NULL
) WITHOUT ROWID;
CREATE TRIGGER usage_on_insert AFTER INSERT ON entries BEGIN
    INSERT INTO usage VALUES (new.bucket, 1, new.stored, new.charge) ON CONFLICT DO UPDATE
    SET objects = objects + 1, stored = stored + new.stored, charge = charge + new.charge;
END;
CREATE TRIGGER usage_on_update AFTER UPDATE OF stored, charge ON entries BEGIN
    UPDATE usage
    SET stored = stored + new.stored - old.stored, charge = charge + new.charge - old.charge
    WHERE bucket = new.bucket;
END;
CREATE TRIGGER usage_on_delete AFTER DELETE ON entries BEGIN
    UPDATE usage
    SET objects = objects - 1, stored = stored - old.stored, charge = charge - old.charge
    WHERE bucket = old.bucket;
    DELETE FROM usage WHERE bucket = old.bucket AND objects = 0;
END;

-- Writes that may not be over. What the origin said before `until` may be what they replace.
CREATE TABLE doubts (
    bucket TEXT NOT NULL,
    key TEXT NOT NULL,                     -- a hash of it; empty for the whole bucket
    until INTEGER NOT NULL,
    write_id INTEGER NOT NULL,
    worker INTEGER NOT NULL,
    PRIMARY KEY (bucket, key, write_id)
) WITHOUT ROWID;

CREATE TABLE state (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
"""

ADDED_IN_FORMAT_2 = """
-- The blocks' checksums of a large object, so that a change to one block rewrites only its page.
CREATE TABLE block_pages (
    entry_id INTEGER NOT NULL,
    page INTEGER NOT NULL,
    sums BLOB NOT NULL,
    PRIMARY KEY (entry_id, page)
) WITHOUT ROWID;
CREATE TRIGGER pages_on_delete AFTER DELETE ON entries WHEN length(old.sums) = 0 BEGIN
    DELETE FROM block_pages WHERE entry_id = old.id;
END;

-- One row: the part of all charges that eviction cannot free.
CREATE TABLE pinned_usage (charge INTEGER NOT NULL);
INSERT INTO pinned_usage SELECT coalesce(sum(charge), 0) FROM entries WHERE pinned;
CREATE TRIGGER pinned_on_insert AFTER INSERT ON entries WHEN new.pinned BEGIN
    UPDATE pinned_usage SET charge = charge + new.charge;
END;
CREATE TRIGGER pinned_on_update AFTER UPDATE OF charge, pinned ON entries
WHEN old.pinned OR new.pinned BEGIN
    UPDATE pinned_usage SET charge = charge + new.charge * new.pinned - old.charge * old.pinned;
END;
CREATE TRIGGER pinned_on_delete AFTER DELETE ON entries WHEN old.pinned BEGIN
    UPDATE pinned_usage SET charge = charge - old.charge;
END;

-- Where each bucket's name led when a server last started, and when it last came to lead elsewhere.
CREATE TABLE names (
    name TEXT PRIMARY KEY,
    source TEXT,
    trusted_after INTEGER NOT NULL
) WITHOUT ROWID;
"""

_TABLES = _FORMAT_1 + ADDED_IN_FORMAT_2


def log_budget(capacity: int) -> int:
    """The share of the cache's size that is set aside for the write-ahead log."""
    return min(max(capacity // 32, 2**17), 2**26)


def connect(path: Path, capacity: int) -> sqlite3.Connection:
    """Open an index that exists. One thread at a time may use the connection."""
    db = sqlite3.connect(
        f"{path.absolute().as_uri()}?mode=rw",
        uri=True,
        isolation_level=None,
        check_same_thread=False,
    )
    try:
        # No fsync at a commit: blocks have checksums, and a power cut is noticed at the start.
        db.execute("PRAGMA synchronous = NORMAL")
        db.execute("PRAGMA cache_size = -8000")
        db.execute("PRAGMA temp_store = MEMORY")
        db.execute(f"PRAGMA wal_autocheckpoint = {log_budget(capacity) // 4 // PAGE_SIZE}")
        db.execute(f"PRAGMA journal_size_limit = {log_budget(capacity) // 2}")
    except UnicodeDecodeError as error:  # SQLite's complaint quotes the damaged text
        db.close()
        raise sqlite3.DatabaseError("its schema is malformed") from error
    except sqlite3.Error:
        db.close()
        raise
    return db


def create(path: Path) -> None:
    os.close(os.open(path, os.O_CREAT | os.O_EXCL, 0o600))  # SQLite would let anyone read it
    db = sqlite3.connect(path, isolation_level=None)
    try:
        # With auto_vacuum, each commit gives back the pages that it has freed.
        # Ids start from the clock, so that none is shared with an index that this one replaces.
        db.executescript(f"""
            PRAGMA page_size = {PAGE_SIZE};
            PRAGMA auto_vacuum = FULL;
            PRAGMA synchronous = OFF;
            BEGIN;
            {_TABLES}
            INSERT INTO sqlite_sequence VALUES ('entries', {time.time_ns() // 1000});
            PRAGMA user_version = {FORMAT};
            PRAGMA application_id = {int.from_bytes(APPLICATION_ID)};
            COMMIT;
            PRAGMA journal_mode = WAL;
        """)
    finally:
        db.close()


def check_format(db: sqlite3.Connection, path: Path) -> None:
    (found,) = db.execute("PRAGMA user_version").fetchone()
    refuse_newer_format(path, found)
    if found != FORMAT:
        raise sqlite3.DatabaseError("it has no format version")
    with closing(sqlite3.connect(":memory:")) as model:
        model.executescript(_TABLES)
        if not _definitions(model) <= _definitions(db):
            raise sqlite3.DatabaseError("its tables are not as they were made")


def _definitions(db: sqlite3.Connection) -> set[bytes]:
    rows = db.execute("SELECT CAST(sql AS BLOB) FROM sqlite_master WHERE sql NOT NULL")
    return {re.sub(rb"--.*|\s", b"", sql) for (sql,) in rows}


def is_damage(error: Exception) -> bool:
    """Whether the index itself is at fault, and not the disk under it."""
    if type(error) is sqlite3.OperationalError:
        # A table is missing, the log has been cut short, or (with no code) text is not UTF-8.
        code = getattr(error, "sqlite_errorcode", None)
        return code in (sqlite3.SQLITE_ERROR, sqlite3.SQLITE_IOERR_SHORT_READ, None)
    return type(error) in (sqlite3.DatabaseError, sqlite3.IntegrityError)
