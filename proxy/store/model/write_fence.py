"""The fence between writes and fills.

A download may be sent before a write and stored after it, bringing back the old object. So each
write leaves a doubt on its key, which lasts until the write is known to be over. An entry vouched
for by a request sent before then is *doubted*: it is validated before it serves a later reader.
Doubts are rows of the index, so they hold across workers and crashes.
"""

import sqlite3
from collections.abc import Sequence
from typing import NamedTuple

from proxy.origin.protocol import ObjectRef

FOREVER = 2**63 - 1
# Why an entry is doubted: the values of its `doubted` column, which is otherwise zero.
BY_WRITE, BY_LISTING = 1, 2

# How long after we lost sight of a write the origin might still carry it out.
UNKNOWN_OUTCOME_NS = 15 * 60 * 10**9
# How long a lapsed doubt is kept, for the sake of slow requests sent before it lapsed.
_MEMORY_NS = 10 * 60 * 10**9


class Write(NamedTuple):
    id: int
    worker: int
    bucket: str
    keys: Sequence[str]  # the empty key stands for the whole bucket


def record(db: sqlite3.Connection, write: Write, until: int) -> None:
    db.executemany(
        "REPLACE INTO doubts VALUES (?, ?, ?, ?, ?)",
        [(write.bucket, key, until, write.id, write.worker) for key in write.keys],
    )


def covers(db: sqlite3.Connection, ref: ObjectRef, sent_at: int, now: int) -> bool:
    """Whether a write may have overtaken a request that was sent at `sent_at`."""
    if sent_at < now - _MEMORY_NS:
        return True
    query = "SELECT 1 FROM doubts WHERE bucket = ? AND key IN (?, '') AND until >= ?"
    return db.execute(query, (ref.bucket, ref.key, sent_at)).fetchone() is not None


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
