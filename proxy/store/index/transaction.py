"""One transaction on the index, and the changes to files that go with it.

A file is made or deleted ahead of the commit that adds or removes its row. A crash thus
leaves a row without a file, which is a miss, or a file whose id the next entry takes over.
"""

import contextlib
import itertools
import sqlite3
from collections.abc import Callable, Collection, Iterator

from proxy.origin.protocol import ObjectRef
from proxy.store.disk.files import FOLDER_BITS, BlockFile
from proxy.store.small.records import SmallRecord
from proxy.store.volume import Volume

# Changes that queue up share a commit, up to this many, so that no worker keeps the lock long.
MOST_CHANGES = 32

_ids = itertools.count(1)


class UnfinishedError(Exception):
    """A change has done as much as one transaction may. Keep that, and make the change again."""


class Transaction:
    def __init__(self, db: sqlite3.Connection, volume: Volume) -> None:
        self.id: int = next(_ids)
        self.db = db
        self.volume = volume
        # What changed objects' small-object records are to be, where that is known with no query.
        self.known_records: dict[ObjectRef, SmallRecord | None] = {}
        self.has_doubts: bool | None = None  # whether the write fence has rows, once that is known
        self.sure_room = 0  # bytes that are free for certain, with no need to count again
        self._answers: dict[Callable[[Transaction], int], int] = {}
        self._answered_at = -1  # by the connection's count of changed rows
        self._changed: dict[ObjectRef, int] = {}
        self._created: list[int] = []
        self._has_savepoint = False
        self._savepoint = 0, 0  # how many files and callbacks there were
        self._folders_to_prune: set[int] = set()
        self._callbacks: list[Callable[[], None]] = []

    def changed(self, ref: ObjectRef) -> int:
        """Have every worker read this object's row again. Returns the stamp that will say so."""
        self.volume.shared.slot(ref)  # a name that cannot be stamped must fail now, and not later
        stamp = self.volume.validity.before_commit(ref)
        self._changed.pop(ref, None)  # of two changes in one slot, the later must be stamped last
        self._changed[ref] = stamp
        self.known_records.pop(ref, None)
        return stamp

    def count(self, question: "Callable[[Transaction], int]") -> int:
        """The answer, which is worked out again only once a row has changed."""
        if self._answered_at != self.db.total_changes:
            self._answers, self._answered_at = {}, self.db.total_changes
        if question not in self._answers:
            self._answers[question] = question(self)
        return self._answers[question]

    def forget_counts(self) -> None:
        self._answered_at = -1

    @property
    def changed_refs(self) -> Collection[ObjectRef]:
        return self._changed.keys()

    def after_commit(self, callback: Callable[[], None]) -> None:
        self._callbacks.append(callback)

    def create_file(self, entry_id: int) -> BlockFile:
        self._created.append(entry_id)
        return self.volume.files.create(entry_id)

    def delete(self, entry_id: int, ref: ObjectRef) -> None:
        query = "DELETE FROM entries WHERE id = ? RETURNING charge"
        charges = self.db.execute(query, (entry_id,)).fetchall()
        self.volume.files.delete(entry_id, charges[0][0] if charges else 0)
        self._folders_to_prune.add(entry_id >> FOLDER_BITS)
        self.changed(ref)
        if charges:  # at worst, a copy that has since taken the name goes without a record
            self.known_records[ref] = None

    def delete_where(self, condition: str, *values: object, most: int = -1) -> int:
        query = f"SELECT id, bucket, key, version_id FROM entries WHERE {condition} LIMIT ?"
        rows = self.db.execute(query, (*values, most)).fetchall()
        for entry_id, *name in rows:
            self.delete(entry_id, ObjectRef(*name))
        return len(rows)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        self.db.execute("BEGIN IMMEDIATE")
        try:
            yield
            self.db.execute("COMMIT")
        except BaseException:
            self._undo()
            raise
        finally:
            for ref, stamp in self._changed.items():
                self.volume.validity.after_commit(ref, stamp)
        self.forget_counts()  # the commit gives pages back
        for folder in self._folders_to_prune:
            self.volume.files.prune(folder)
        for callback in self._callbacks:
            callback()

    def begin_savepoint(self) -> None:
        if self._has_savepoint:
            self.db.execute("RELEASE change")
        self.db.execute("SAVEPOINT change")
        self._has_savepoint = True
        self._savepoint = len(self._created), len(self._callbacks)

    def undo_to_savepoint(self) -> None:
        """A file that was deleted since then stays so, and its row is a miss."""
        self.db.execute("ROLLBACK TO change")
        self.known_records.clear()
        self.has_doubts = None
        self.sure_room = 0
        self.forget_counts()
        created, callbacks = self._savepoint
        self._delete_created(created)
        del self._callbacks[callbacks:]

    def _undo(self) -> None:
        with contextlib.suppress(sqlite3.Error):  # SQLite may have rolled back by itself
            self.db.execute("ROLLBACK")
        self._delete_created(0)

    def _delete_created(self, start: int) -> None:
        for entry_id in self._created[start:]:
            with contextlib.suppress(OSError):
                self.volume.files.delete(entry_id)
        del self._created[start:]
