"""Keeping to the cache's size: what things cost on disk, and eviction."""

from contextlib import closing
from itertools import accumulate
from typing import NamedTuple

from proxy.origin.protocol import ObjectRef
from proxy.store.eviction.prefetched import Prefetched
from proxy.store.index.transaction import MOST_CHANGES, Transaction
from proxy.store.model import schema
from proxy.store.model.entry import Row
from proxy.store.shared.memory import Cell
from proxy.store.small.records import MAX_RECORD_BYTES

# The most entries that one change evicts or drops.
SLICE = 16

_DISK_BLOCK = 4096
_NAME_COST = 64  # a file's place in its folder
# The root and the first folders, SQLite's shared-memory file, and an index page about to split.
_FIXED_COST = 2**16
# Small-object records are posted after a commit, so a claim leaves room for a whole batch of them.
_ROOM_FOR_RECORDS = MOST_CHANGES * MAX_RECORD_BYTES

# After a long spell without eviction, most rows lag behind their last use. Rather than bring
# them all up to date at once, settle for the oldest of this many.
_MAX_CANDIDATES = 512

_OLDEST = """
    SELECT used_at, id, charge, bucket, key, version_id FROM entries
    WHERE NOT pinned AND id != ? AND used_at >= ? ORDER BY used_at
"""


class Claim(NamedTuple):
    """Who wants room."""

    ref: ObjectRef
    prefetched: (
        Prefetched | None
    )  # of a prefetch, which is always admitted and evicts none of its own
    offset: int | None = None  # where the read of a new entry starts
    entry_id: int = 0  # or else the entry that is to grow, which is not evicted
    by_right: bool = False  # the policy has no say


class _Victim(NamedTuple):
    used_at: int
    id: int
    charge: int
    ref: ObjectRef


def disk_cost(length: int) -> int:
    """What a file takes on disk that holds this many bytes."""
    return -(-length // _DISK_BLOCK) * _DISK_BLOCK + _NAME_COST


def make_room(transaction: Transaction, needed: int, claim: Claim) -> bool:
    """Evict until `needed` more bytes fit; False if they cannot, or if the policy refuses."""
    room = _room_for_objects(transaction) - _ROOM_FOR_RECORDS * transaction.volume.records.are_kept
    excess = _used(transaction) + needed - room
    if excess <= 0:
        return True
    if needed + _charge_of(transaction, claim.entry_id) > room:
        return False
    volume, prefetched = transaction.volume, claim.prefetched
    if volume.pins.all() and not _unpinned_reach(transaction, excess, claim.entry_id):
        return _nothing_to_evict(prefetched)
    is_admitted = bool(prefetched or claim.by_right or volume.pins.covers(claim.ref))
    while excess > 0:
        victim = _least_recently_used(transaction, claim.entry_id, prefetched)
        if victim is None:
            return _nothing_to_evict(prefetched)
        volume.policy.on_victim(victim.id)
        if not (is_admitted or volume.policy.admits(claim.ref, claim.offset, victim.used_at)):
            return False
        is_admitted = True
        volume.policy.on_evict(victim.id, victim.ref, victim.used_at)
        _evict(transaction, victim)
        excess -= victim.charge
    return True


def free_room(transaction: Transaction) -> int:
    return _room_for_objects(transaction) - _used(transaction)


def trim(transaction: Transaction, most: int) -> bool:
    """Evict up to `most` entries of a cache that is over its size. Returns whether it still is.

    The size outranks a pin, so pinned entries go too once there are no others.
    """
    room = max(_room_for_objects(transaction), 0)
    for _ in range(most):
        if _used(transaction) <= room:
            return False
        if victim := _least_recently_used(transaction, spare=0):
            _evict(transaction, victim)
        elif not transaction.delete_where("pinned", most=1):
            return False
    return _used(transaction) > room


def _evict(transaction: Transaction, victim: _Victim) -> None:
    transaction.delete(victim.id, victim.ref)
    cells = transaction.volume.shared.cells
    cells[Cell.EVICTIONS] += 1
    cells[Cell.EVICTED_BYTES] += victim.charge


def _nothing_to_evict(prefetched: Prefetched | None) -> bool:
    if prefetched:
        prefetched.is_full = True
    return False


def _used(transaction: Transaction) -> int:
    return int(transaction.db.execute("SELECT coalesce(sum(charge), 0) FROM usage").fetchone()[0])


def _unpinned_reach(transaction: Transaction, amount: int, spare: int) -> bool:
    """Whether evicting could free this much, so that nothing is evicted in vain."""
    with closing(transaction.db.execute(_OLDEST, (spare, 0))) as rows:
        return any(total >= amount for total in accumulate(row[2] for row in rows))


def _room_for_objects(transaction: Transaction) -> int:
    capacity = transaction.volume.settings.size
    (pages,) = transaction.db.execute("PRAGMA page_count").fetchone()
    index = int(pages) * schema.PAGE_SIZE + schema.log_budget(capacity)
    shared = transaction.volume.shared
    others = shared.cells[Cell.JOBS_SIZE] + sum(shared.job_bytes) + transaction.volume.records.size
    return capacity - index - others - _FIXED_COST


def _charge_of(transaction: Transaction, entry_id: int) -> int:
    row = transaction.db.execute("SELECT charge FROM entries WHERE id = ?", (entry_id,)).fetchone()
    return int(row[0]) if row else 0


def _least_recently_used(
    transaction: Transaction, spare: int, prefetched: Prefetched | None = None
) -> _Victim | None:
    candidates = []
    for _ in range(_MAX_CANDIDATES):
        row = _oldest_row(transaction, spare, prefetched)
        if row is None:
            return None
        recorded, entry_id, charge, *name = row
        used_at = max(recorded, transaction.volume.recency.last_use(entry_id))
        candidates.append(_Victim(used_at, entry_id, charge, ObjectRef(*name)))
        if used_at == recorded:
            break
        transaction.db.execute("UPDATE entries SET used_at = ? WHERE id = ?", (used_at, entry_id))
    return min(candidates)


def _oldest_row(transaction: Transaction, spare: int, prefetched: Prefetched | None) -> Row | None:
    rows = transaction.db.execute(_OLDEST, (spare, prefetched.passed if prefetched else 0))
    with closing(rows):
        for row in rows:
            if not prefetched or row[1] not in prefetched:
                return tuple(row)
            prefetched.passed = row[0]
    return None
