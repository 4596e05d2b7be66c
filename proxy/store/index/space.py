"""Keeping to the cache's size: what things cost on disk, who is let in, and eviction."""

from dataclasses import dataclass
from functools import cached_property

from proxy.origin.protocol import ObjectRef
from proxy.store.eviction.prefetched import Prefetched, Staging
from proxy.store.index.transaction import MOST_CHANGES, Transaction, UnfinishedError
from proxy.store.index.victims import Victim, VictimSearch
from proxy.store.model import schema
from proxy.store.shared.memory import Cell
from proxy.store.small.records import MAX_RECORD_BYTES

# The most entries that one change evicts or drops.
SLICE = 8

_DISK_BLOCK = 4096
NAME_COST = 64  # a file's place in its folder
# The root and the first folders, SQLite's shared-memory file, and an index page about to split.
_FIXED_COST = 2**16
# Small-object records are posted after a commit, so a claim leaves room for a whole batch of them.
_ROOM_FOR_RECORDS = MOST_CHANGES * MAX_RECORD_BYTES
# More than a transaction's changes add to the index. Further than this from the cap, they share one
# count of the free room.
_SLACK = 2**24
# Where the disk is the limit, this share of it is left free, up to this many bytes.
_DISK_MARGIN, _MAX_DISK_MARGIN = 1 / 16, 2**28
# A prefetch that cannot fit an object calls the cache full if it has less than this share left.
_FULL_SHARE = 1 / 4


@dataclass
class Claim:
    """Who wants room. It keeps its state if the change takes several transactions."""

    ref: ObjectRef
    prefetched: Prefetched | None  # of a prefetch, which evicts none of its own
    offset: int | None = None  # where the read of a new entry starts
    entry_id: int = 0  # or else the entry that is to grow, which is not evicted
    by_right: bool = False  # the policy has no say
    is_admitted: bool = False

    @cached_property
    def victims(self) -> VictimSearch:
        return VictimSearch(self.entry_id, self.prefetched)


def disk_cost(length: int) -> int:
    """What a file takes on disk that holds this many bytes."""
    return rounded_up(length) + NAME_COST


def rounded_up(length: int) -> int:
    """To whole blocks of the disk."""
    return -(-length // _DISK_BLOCK) * _DISK_BLOCK


def admit(transaction: Transaction, needed: int, claim: Claim) -> bool:
    """Whether `needed` more bytes could be made to fit, and may be. It evicts nothing."""
    if isinstance(claim.prefetched, Staging):
        claim.is_admitted = _fits_staged(transaction, needed, claim, claim.prefetched)
    elif claim.prefetched:
        claim.is_admitted = _fits_prefetch(transaction, needed, claim.prefetched)
    else:
        claim.is_admitted = needed <= _spare_room(transaction) or (
            needed <= _most_to_be_had(transaction, claim.entry_id)
            and _policy_admits(transaction, claim)
        )
    return claim.is_admitted


def make_room(transaction: Transaction, needed: int, claim: Claim) -> bool:
    """Evict until `needed` more bytes fit; False if they cannot, or the claim is not admitted.

    Raises `UnfinishedError` after a slice of evictions.
    """
    may_just_take = not (claim.prefetched and claim.prefetched.promised)
    transaction.sure_room -= max(needed, 0)
    if may_just_take and transaction.sure_room > 0:
        return True
    excess = needed - _spare_room(transaction)
    transaction.sure_room = -excess - _SLACK
    if may_just_take and excess <= 0:
        return True
    if not (claim.is_admitted or admit(transaction, needed, claim)):
        return False
    excess -= _reclaim_records(transaction)
    policy = transaction.volume.policy
    for _ in range(SLICE):
        if excess <= 0:
            return True
        if victim := claim.victims.spent(transaction):
            _evict(transaction, victim)  # the policy remembers it as refused
            excess -= victim.charge
            continue
        victim = claim.victims.next(transaction)
        if victim is None:
            if claim.prefetched:
                claim.prefetched.is_full = True
            return False
        policy.on_victim(victim.id)
        policy.on_evict(victim.id, victim.ref, victim.used_at)
        _evict(transaction, victim)
        excess -= victim.charge
    if excess > 0:
        raise UnfinishedError
    return True


def free_room(transaction: Transaction) -> int:
    """What is left of the cache's size, or of the disk if that is less. It may be negative."""
    volume = transaction.volume
    others = volume.shared.job_bytes_in_all() + volume.shared.cells[Cell.SNAPSHOTS_SIZE]
    taken = transaction.count(_used) + _index_size(transaction) + others
    left = volume.settings.size - taken - volume.log_budget - _FIXED_COST
    free = transaction.count(_free_on_disk)
    margin = volume.log_budget + min(int((taken + free) * _DISK_MARGIN), _MAX_DISK_MARGIN)
    if free - margin >= left:
        return left
    if free < 2 * margin:
        volume.report_short_disk(taken + free)
    return free - margin


def trim(transaction: Transaction, most: int, victims: VictimSearch | None = None) -> bool:
    """Evict up to `most` entries of a cache that is over its size. Returns whether it still is.

    The size outranks a pin, so pinned entries go too once there are no others.
    """
    victims = victims or VictimSearch()
    _reclaim_records(transaction)
    for _ in range(most):
        if free_room(transaction) >= 0:
            return False
        if victim := victims.spent(transaction) or victims.next(transaction):
            _evict(transaction, victim)
        elif not transaction.delete_where("pinned", most=1):
            return False
    return free_room(transaction) < 0


def _policy_admits(transaction: Transaction, claim: Claim) -> bool:
    volume = transaction.volume
    if claim.by_right or volume.pins.covers(claim.ref):
        return True
    victim = claim.victims.next(transaction)
    if victim is None:
        return _reclaim_records(transaction) > 0 or bool(claim.victims.spent(transaction))
    volume.policy.on_victim(victim.id)
    is_ahead = isinstance(claim.prefetched, Staging)
    return volume.policy.admits(claim.ref, claim.offset, victim.used_at, is_ahead=is_ahead)


def _fits_staged(transaction: Transaction, needed: int, claim: Claim, staging: Staging) -> bool:
    """The policy is asked as for a read, but its refusal only makes the object leave sooner."""
    if needed <= _spare_room(transaction):
        return True
    if needed > _most_to_be_had(transaction, claim.entry_id):
        return False
    if claim.ref.key not in staging.keys and not _policy_admits(transaction, claim):
        staging.keys.add(claim.ref.key)
    return True


def _fits_prefetch(transaction: Transaction, needed: int, own: Prefetched) -> bool:
    spare = _spare_room(transaction)
    room = spare + transaction.count(_used)
    promised = sum(own.promised.copy().values())
    left = max(spare, room - transaction.count(_pinned) - own.charge) - promised
    if left < needed <= room and left < _FULL_SHARE * room:
        own.is_full = True
    return needed <= left


def _most_to_be_had(transaction: Transaction, spare: int) -> int:
    """The free room, were everything evicted that may be."""
    query = "SELECT charge FROM entries WHERE id = ? AND NOT pinned"
    (kept,) = (spare and transaction.db.execute(query, (spare,)).fetchone()) or (0,)
    pinned = transaction.count(_pinned)
    # The index shrinks with its entries. What pinned ones would keep of it is not known.
    index = 0 if pinned else max(_index_size(transaction) - 2 * _FIXED_COST, 0)
    return _spare_room(transaction) + transaction.count(_used) + index - pinned - int(kept)


def _reclaim_records(transaction: Transaction) -> int:
    """Withdrawn records go before any object does. Returns how many bytes that freed."""
    records, before = transaction.volume.records, transaction.volume.records.size
    if records.is_wasteful(transaction.volume.settings.size):
        records.clear()
        transaction.forget_counts()
    return before - records.size


def _evict(transaction: Transaction, victim: Victim) -> None:
    transaction.delete(victim.id, victim.ref)
    cells = transaction.volume.shared.cells
    cells[Cell.EVICTIONS] += 1
    cells[Cell.EVICTED_BYTES] += victim.charge


def _spare_room(transaction: Transaction) -> int:
    for_records = _ROOM_FOR_RECORDS if transaction.volume.records.are_kept else 0
    return free_room(transaction) - for_records


def _used(transaction: Transaction) -> int:
    return int(transaction.db.execute("SELECT coalesce(sum(charge), 0) FROM usage").fetchone()[0])


def _pinned(transaction: Transaction) -> int:
    return int(transaction.db.execute("SELECT total(charge) FROM pinned_usage").fetchone()[0])


def _pages(transaction: Transaction) -> int:
    return int(transaction.db.execute("PRAGMA page_count").fetchone()[0])


def _free_on_disk(transaction: Transaction) -> int:
    return transaction.volume.free_disk_space()


def _index_size(transaction: Transaction) -> int:
    return transaction.count(_pages) * schema.PAGE_SIZE + transaction.volume.records.size
