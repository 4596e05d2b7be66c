"""Finding the least recently used entry.

Hits record their time in shared memory alone, so the row that the index takes for the oldest may
have been read since. Such rows are brought up to date as the search meets them.
"""

from contextlib import closing
from typing import NamedTuple

from proxy.origin.protocol import ObjectRef
from proxy.store.eviction.prefetched import Prefetched
from proxy.store.index.transaction import Transaction, UnfinishedError
from proxy.store.model.entry import Row

# After a long spell without eviction, most rows lag behind their last use. Rather than bring
# them all up to date first, settle for the oldest of a slice once this many have been seen.
_MAX_CANDIDATES = 512
# In one transaction: how many rows are brought up to date, and how many are passed over.
_UPDATES, _SKIPS = 32, 512

# The `used_at` of a staged entry that has been read. The clock's first tick is later.
SPENT = 0

_OLDEST = """
    SELECT used_at, id, charge, bucket, key, version_id FROM entries
    WHERE NOT pinned AND id != ? AND used_at >= ? ORDER BY used_at
"""
_SPENT = f"""
    SELECT used_at, id, charge, bucket, key, version_id FROM entries
    WHERE NOT pinned AND id != ? AND used_at = {SPENT} LIMIT {_SKIPS}
"""


class Victim(NamedTuple):
    used_at: int
    id: int
    charge: int
    ref: ObjectRef


class VictimSearch:
    """It may span several transactions. It passes over `spare`, a job's own entries, and those
    that are held for the readers of a following job.
    """

    def __init__(self, spare: int = 0, prefetched: Prefetched | None = None) -> None:
        self._spare = spare
        self._prefetched = prefetched
        self._transaction_id = 0
        self._updates_left = 0
        self._seen = 0  # since the last victim was found
        self._began_at: int | None = None

    def spent(self, transaction: Transaction) -> Victim | None:
        """A staged entry that has been read. These leave first, and the policy is not asked."""
        own, holds = self._prefetched, transaction.volume.followers.holds
        with closing(transaction.db.execute(_SPENT, (self._spare,))) as rows:
            for used_at, entry_id, charge, *name in rows:
                if not (holds(*name[:2]) or (own and entry_id in own)):
                    return Victim(used_at, entry_id, charge, ObjectRef(*name))
        return None

    def next(self, transaction: Transaction) -> Victim | None:
        """None if nothing can be evicted. Raises `UnfinishedError`."""
        if self._transaction_id != transaction.id:
            self._transaction_id, self._updates_left = transaction.id, _UPDATES
        candidates = []
        while row := self._oldest_row(transaction):
            recorded, entry_id, charge, *name = row
            used_at = max(recorded, transaction.volume.recency.last_use(entry_id))
            candidates.append(Victim(used_at, entry_id, charge, ObjectRef(*name)))
            if used_at != recorded:
                query = "UPDATE entries SET used_at = ? WHERE id = ?"
                transaction.db.execute(query, (used_at, entry_id))
                self._updates_left, self._seen = self._updates_left - 1, self._seen + 1
            if used_at == recorded or self._seen >= _MAX_CANDIDATES:
                self._seen = 0
                return min(candidates)
            if self._updates_left <= 0:
                raise UnfinishedError
        return None

    def _oldest_row(self, transaction: Transaction) -> Row | None:
        own = self._prefetched
        start = max(own.passed if own else 0, SPENT + 1)
        holds, now = transaction.volume.followers.holds, transaction.volume.recency.now
        if self._began_at is None:
            self._began_at = now
        held: list[tuple[int, int]] = []
        try:
            with closing(transaction.db.execute(_OLDEST, (self._spare, start))) as rows:
                for skipped, row in enumerate(rows):
                    if own and row[1] in own:
                        own.passed = row[0]
                        if skipped >= _SKIPS and own.passed > start:
                            raise UnfinishedError
                    elif not holds(row[3], row[4]):
                        return tuple(row)
                    elif row[0] < self._began_at:
                        held.append((now, row[1]))
                        if len(held) >= _SKIPS:
                            raise UnfinishedError
        finally:
            # They are about to be read. Moving them back spares later searches from meeting them.
            if held:
                transaction.db.executemany("UPDATE entries SET used_at = ? WHERE id = ?", held)
        return None
