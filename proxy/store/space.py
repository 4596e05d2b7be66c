"""Keeping to the cache's size: what things cost on disk, and eviction."""

from contextlib import closing
from typing import NamedTuple

from proxy.origin.protocol import ObjectRef
from proxy.store import schema
from proxy.store.entry import Row
from proxy.store.haul import Haul
from proxy.store.transaction import Transaction

_DISK_BLOCK = 4096
_NAME_COST = 64  # a file's place in its folder
# The root and the first folders, SQLite's shared-memory file, and an index page about to split.
_FIXED_COST = 2**16

# After a long spell without eviction, most rows lag behind their last use. Rather than bring
# them all up to date at once, settle for the oldest of this many.
_MAX_CANDIDATES = 512

_OLDEST = """
    SELECT used_at, id, charge, bucket, key, version_id FROM entries
    WHERE NOT pinned AND id != ? AND used_at >= ? ORDER BY used_at
"""


class _Victim(NamedTuple):
    used_at: int
    id: int
    charge: int
    ref: ObjectRef


def disk_cost(length: int) -> int:
    """What a file takes on disk that holds this many bytes."""
    return -(-length // _DISK_BLOCK) * _DISK_BLOCK + _NAME_COST


def make_room(
    transaction: Transaction,
    needed: int,
    newcomer: ObjectRef | None = None,
    spare: int = 0,
    haul: Haul | None = None,
) -> bool:
    """Evict until `needed` more bytes fit; False if they cannot, or if the policy refuses.

    The policy has a say only over a `newcomer` that no prefetch brings. The entry whose id is
    `spare` is not evicted, nor is any of the prefetch's `haul`.
    """
    room = _room_for_objects(transaction)
    (used,) = transaction.db.execute("SELECT coalesce(sum(charge), 0) FROM usage").fetchone()
    if used + needed > room and needed + _charge_of(transaction, spare) > room:
        return False
    while used + needed > room:
        victim = _least_recently_used(transaction, spare, haul)
        if victim is None:
            if haul:
                haul.is_full = True
            return False
        if newcomer and not haul and not transaction.volume.policy.admits(newcomer, victim.used_at):
            return False
        newcomer = None
        transaction.delete(victim.id, victim.ref)
        used -= victim.charge
    return True


def trim(transaction: Transaction, most: int) -> bool:
    """Evict up to `most` entries of a cache that is over its size. Returns whether it still is."""
    room = max(_room_for_objects(transaction), 0)
    (used,) = transaction.db.execute("SELECT coalesce(sum(charge), 0) FROM usage").fetchone()
    for _ in range(most):
        if used <= room or not (victim := _least_recently_used(transaction, spare=0)):
            return False
        transaction.delete(victim.id, victim.ref)
        used -= victim.charge
    return bool(used > room)


def _room_for_objects(transaction: Transaction) -> int:
    capacity = transaction.volume.settings.size
    (pages,) = transaction.db.execute("PRAGMA page_count").fetchone()
    return capacity - int(pages) * schema.PAGE_SIZE - schema.log_budget(capacity) - _FIXED_COST


def _charge_of(transaction: Transaction, entry_id: int) -> int:
    row = transaction.db.execute("SELECT charge FROM entries WHERE id = ?", (entry_id,)).fetchone()
    return int(row[0]) if row else 0


def _least_recently_used(
    transaction: Transaction, spare: int, haul: Haul | None = None
) -> _Victim | None:
    candidates = []
    for _ in range(_MAX_CANDIDATES):
        row = _oldest_row(transaction, spare, haul)
        if row is None:
            return None
        recorded, entry_id, charge, *name = row
        used_at = max(recorded, transaction.volume.recency.last_use(entry_id))
        candidates.append(_Victim(used_at, entry_id, charge, ObjectRef(*name)))
        if used_at == recorded:
            break
        transaction.db.execute("UPDATE entries SET used_at = ? WHERE id = ?", (used_at, entry_id))
    return min(candidates)


def _oldest_row(transaction: Transaction, spare: int, haul: Haul | None) -> Row | None:
    rows = transaction.db.execute(_OLDEST, (spare, haul.passed if haul else 0))
    with closing(rows):
        for row in rows:
            if not haul or row[1] not in haul:
                return tuple(row)
            haul.passed = row[0]
    return None
