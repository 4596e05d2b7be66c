"""Bringing an index of format 1 to format 2.

There are two steps, and each is atomic. So after a kill at any moment the index is whole, and the
next start takes the steps that are left.
"""

import os
import sqlite3
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from proxy.store.disk.directory import sync_folder
from proxy.store.model import block_sums, schema, write_fence

_PAGE_BYTES = 8 * block_sums.PAGE_BLOCKS
_FULL_AUTO_VACUUM = 1


def upgrade_tables(db: sqlite3.Connection, now: int) -> None:
    """The first step, which is one transaction. Nobody else may be writing."""
    if db.execute("PRAGMA user_version").fetchone() != (1,):
        return
    db.executescript(f"BEGIN IMMEDIATE; {schema.ADDED_IN_FORMAT_2}")
    long_rows = db.execute("SELECT id FROM entries WHERE length(sums) > ?", (_PAGE_BYTES,))
    for (entry_id,) in long_rows.fetchall():
        _move_sums_to_pages(db, entry_id)
    write_fence.condense(db, now)
    db.execute("PRAGMA user_version = 2")
    db.execute("COMMIT")


def enable_shrinking(index: Path, connect: Callable[[], sqlite3.Connection]) -> None:
    """The second step. The index works without it, but would never give space back.

    SQLite can turn auto_vacuum on only by rewriting the file. The copy holds only the pages in use,
    and takes the index's place once it is whole. Nobody else may have the index open.
    """
    copy = index.with_name(f"{index.name}.new")
    _remove(copy)
    try:
        with closing(connect()) as db:
            if db.execute("PRAGMA auto_vacuum").fetchone() == (_FULL_AUTO_VACUUM,):
                return
            copy.touch(0o600)
            db.execute("PRAGMA auto_vacuum = FULL")
            db.execute("VACUUM INTO CAST(? AS TEXT)", (os.fsencode(copy.absolute()),))
        with closing(sqlite3.connect(copy)) as db:
            db.execute("PRAGMA journal_mode = WAL")
        with copy.open("rb") as file:
            os.fsync(file.fileno())
        if Path(f"{index}-wal").exists():  # it would be applied to the copy, and ruin it
            raise OSError("another program has the index open")
        copy.replace(index)
        sync_folder(index.parent)
    finally:
        _remove(copy)


def _move_sums_to_pages(db: sqlite3.Connection, entry_id: int) -> None:
    (sums,) = db.execute("SELECT sums FROM entries WHERE id = ?", (entry_id,)).fetchone()
    for page, start in enumerate(range(0, len(sums), _PAGE_BYTES)):
        if any(part := sums[start : start + _PAGE_BYTES]):
            block_sums.write_page(db, entry_id, page, part)
    db.execute("UPDATE entries SET sums = x'' WHERE id = ?", (entry_id,))


def _remove(database: Path) -> None:
    for path in database.parent.glob(f"{database.name}*"):  # with its journal
        path.unlink()
