"""The fence between writes and fills.

A download may be sent before a write and stored after it, bringing back the old object. So each
write leaves a doubt on its key, which lasts until the write is known to be over. An entry vouched
for by a request sent before then is *doubted*: it is validated before it serves a later reader.

While a write may yet take effect, its doubts are rows of the index, so that they outlast a crash.
Their number is bounded: past the limit a write doubts its whole bucket, which costs only HEADs. A
write that is over matters only to requests in flight, so its end is noted in shared memory alone.
"""

import sqlite3
from collections.abc import Sequence
from typing import NamedTuple

import xxhash

from proxy.origin.protocol import ObjectRef
from proxy.store.shared.memory import Shared

FOREVER = 2**63 - 1
# Why an entry is doubted: the values of its `doubted` column, which is otherwise zero.
BY_WRITE, BY_LISTING = 1, 2

# How long after we lost sight of a write the origin might still carry it out.
UNKNOWN_OUTCOME_NS = 15 * 60 * 10**9
# How long a lapsed doubt is kept, for the sake of slow requests sent before it lapsed.
_MEMORY_NS = 10 * 60 * 10**9

_ROW_BYTES = 64
_MOST_ROWS = 8192
_MERGED = 0  # the `write_id` of a row that stands for many writes
_ADD_ROW = """
    INSERT INTO doubts VALUES (?, ?, ?, ?, ?)
    ON CONFLICT DO UPDATE SET until = max(until, excluded.until)
"""


class Write(NamedTuple):
    id: int
    worker: int
    bucket: str
    keys: Sequence[str]  # the empty key stands for the whole bucket


def row_limit(log_budget: int) -> int:
    """The rows can appear in a full cache, so they must fit in the part that is kept spare."""
    return min(log_budget // 4 // _ROW_BYTES, _MOST_ROWS)


def record(db: sqlite3.Connection, shared: Shared, write: Write, until: int, limit: int) -> None:
    """Begin the write, with `until` at `FOREVER`, or end it."""
    bucket, keys = write.bucket, [_hashed(key) for key in write.keys]
    query = "DELETE FROM doubts WHERE bucket = ? AND key = ? AND write_id = ?"
    if until != FOREVER:
        db.executemany(query, [(bucket, key, write.id) for key in {*keys, ""}])
    if until <= shared.now():
        for key in write.keys:
            shared.note_write_end(bucket, key, until)
        return
    (count,) = db.execute("SELECT count(*) FROM doubts").fetchone()
    rows = [(bucket, key, until, write.id, write.worker) for key in keys]
    if count + len(keys) > limit and until == FOREVER:
        rows = [(bucket, "", until, write.id, write.worker)]
    elif count + len(keys) > limit:
        rows = [(bucket if count < 2 * limit else "", "", until, _MERGED, 0)]
    db.executemany(_ADD_ROW, rows)


def has_rows(db: sqlite3.Connection) -> bool:
    return db.execute("SELECT 1 FROM doubts LIMIT 1").fetchone() is not None


def covers(
    db: sqlite3.Connection, shared: Shared, ref: ObjectRef, sent_at: int, may_have_rows: bool = True
) -> bool:
    """Whether a write may have overtaken a request that was sent at `sent_at`."""
    if sent_at < shared.now() - _MEMORY_NS or shared.last_write_end(ref) >= sent_at:
        return True
    if not may_have_rows:
        return False
    query = "SELECT 1 FROM doubts WHERE bucket IN (?, '') AND key IN (?, '') AND until >= ?"
    return db.execute(query, (ref.bucket, _hashed(ref.key), sent_at)).fetchone() is not None


def condense(db: sqlite3.Connection, now: int) -> None:
    """Replace format 1's rows, which were unbounded, by one for each bucket that is in doubt."""
    abandon(db, now)
    query = "SELECT bucket, '', max(until), ?, 0 FROM doubts WHERE until > ? GROUP BY bucket"
    rows = db.execute(query, (_MERGED, now)).fetchall()
    db.execute("DELETE FROM doubts")
    db.executemany(_ADD_ROW, rows)


def abandon(db: sqlite3.Connection, now: int, worker: int | None = None) -> None:
    """Treat the unfinished writes of a dead worker, or of all, as of unknown outcome."""
    db.execute(
        "UPDATE doubts SET until = ? WHERE until = ? AND worker = coalesce(?, worker)",
        (now + UNKNOWN_OUTCOME_NS, FOREVER, worker),
    )


def forget_lapsed(db: sqlite3.Connection, now: int) -> None:
    db.execute("DELETE FROM doubts WHERE until < ?", (now - _MEMORY_NS,))


def trust_only_after(db: sqlite3.Connection, moment: int) -> None:
    """Doubt every entry at once, without touching their rows."""
    db.execute("REPLACE INTO state VALUES ('trusted_after', ?)", (moment,))


def _hashed(key: str) -> str:
    """So that a row's size does not depend on its key. Two keys that collide share their doubts."""
    return key and xxhash.xxh3_64_hexdigest(key.encode())
