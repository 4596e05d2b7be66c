"""The changes that can be made to entries. Each runs on the writer's thread, in a transaction."""

from array import array
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from proxy.origin.protocol import ObjectRef
from proxy.store.eviction.prefetched import Prefetched
from proxy.store.index import space
from proxy.store.index.transaction import Transaction
from proxy.store.model import write_fence
from proxy.store.model.description import Description
from proxy.store.model.entry import ABSENT, BY_NAME, COLUMNS, RESERVED, Entry, Row, block_sum, seal

# A bucket may have millions of entries, and nothing else is stored while a transaction runs.
_DROP_BATCH = 1024

_INSERT = f"""
    INSERT INTO entries (
        bucket, key, version_id, size, lines, whole_lines, checksum_lines, facts, seal, source,
        block_size, sums, stored, charge, cached_at, checked_at, fresh, doubted, used_at, pinned
    ) VALUES ({", ".join("?" * 20)}) RETURNING {COLUMNS}
"""


class OriginReport(NamedTuple):
    """What an origin said of an object, in answer to a request sent at `sent_at`."""

    ref: ObjectRef
    source: str
    description: Description
    sent_at: int
    fresh: bool  # whether the request asked any cache on the way to validate


class _Blocks:
    """The state of each of an entry's blocks, and what follows from it."""

    def __init__(self, size: int, block_size: int, sums: bytes | None = None) -> None:
        self._size = size
        self._block_size = block_size
        self.sums = array("Q", bytes(8 * -(-size // block_size)) if sums is None else sums)

    def reserve(self, blocks: range) -> None:
        for block in blocks:
            self.sums[block] = self.sums[block] or RESERVED

    @property
    def stored(self) -> int:
        return self._length_without(ABSENT, RESERVED)

    @property
    def charge(self) -> int:
        return space.disk_cost(self._length_without(ABSENT))

    def _length_without(self, *states: int) -> int:
        length = (len(self.sums) - sum(map(self.sums.count, states))) * self._block_size
        if self.sums and self.sums[-1] not in states:
            length -= -self._size % self._block_size
        return length


def insert(
    transaction: Transaction,
    report: OriginReport,
    content: range | bytes,
    prefetched: Prefetched | None = None,
    offset: int = 0,
) -> tuple[Row, int] | None:
    """Replace the object's entry. `content` is the blocks to reserve, or else the whole body.

    `offset` is where the read that brings it starts.
    Returns the row and its stamp; or None, leaving no older entry, if the new one is not let in.
    """
    ref, source, description, sent_at, fresh = report
    db, volume = transaction.db, transaction.volume
    replaced = db.execute(f"SELECT id, checked_at FROM entries WHERE {BY_NAME}", ref).fetchone()
    if replaced:
        if replaced[1] > sent_at:
            return None  # a later request was stored first
        transaction.delete(replaced[0], ref)

    block_size = volume.settings.block_size
    blocks = _Blocks(description.size, block_size)
    if isinstance(content, range):
        blocks.reserve(content)
    else:
        for block, start in enumerate(range(0, len(content), block_size)):
            blocks.sums[block] = block_sum(memoryview(content)[start : start + block_size])
    is_draft = not ref.key
    claim = space.Claim(ref, prefetched, offset, by_right=bool(replaced) or is_draft)
    if not space.make_room(transaction, blocks.charge, claim):
        return None

    now = volume.shared.now()
    identity = (*ref, *description.columns, seal(ref, description), source)
    holdings = (block_size, blocks.sums.tobytes(), blocks.stored, blocks.charge)
    history = (now, sent_at, fresh, _doubt(transaction, report), volume.recency.now + 1)
    values = (*identity, *holdings, *history, volume.pins.covers(ref))
    row: Row = db.execute(_INSERT, values).fetchone()
    volume.policy.on_insert(row[0], ref)
    if prefetched:
        prefetched.add(row[0])
        volume.recency.touch_for_job(row[0])
    else:
        volume.recency.touch(row[0])
    file = transaction.create_file(row[0])
    if isinstance(content, bytes):
        file.write(0, content)
    else:
        file.set_length(description.size)
    return row, transaction.changed(ref)


def reserve(
    transaction: Transaction, entry: Entry, wanted: range, prefetched: Prefetched | None
) -> bool:
    """Pay for blocks before they are written, so that not even a crash can exceed the size."""
    blocks = _load(transaction, entry)
    if blocks is None:
        return False
    before = blocks.charge
    blocks.reserve(wanted)
    if blocks.charge == before:
        return True
    claim = space.Claim(entry.ref, prefetched, entry_id=entry.id)
    if not space.make_room(transaction, blocks.charge - before, claim):
        return False
    _save(transaction, entry, blocks)
    return True


def set_blocks(transaction: Transaction, entry: Entry, sums: Mapping[int, int]) -> None:
    if blocks := _load(transaction, entry):
        for block, value in sums.items():
            blocks.sums[block] = value
        _save(transaction, entry, blocks)


def mark_damaged(transaction: Transaction, entry: Entry, block: int) -> None:
    set_blocks(transaction, entry, {block: RESERVED})
    transaction.db.execute("UPDATE entries SET repairs = repairs + 1 WHERE id = ?", (entry.id,))


def confirm(transaction: Transaction, entry: Entry, report: OriginReport) -> None:
    """Record that the origin still has the entry's bytes, and take over its description."""
    ref, source, description, sent_at, fresh = report
    doubted = _doubt(transaction, report)
    identity = (*description.columns, seal(ref, description), source)
    pinned = transaction.volume.pins.covers(ref)  # a draft has only now got its name
    transaction.db.execute(
        """UPDATE entries SET size = ?, lines = ?, whole_lines = ?, checksum_lines = ?, facts = ?,
        seal = ?, source = ?, checked_at = ?, fresh = ?, doubted = ?, pinned = ?
        WHERE id = ? AND checked_at <= ?""",
        (*identity, sent_at, fresh, doubted, pinned, entry.id, sent_at),
    )
    transaction.changed(ref)


def doubt_listed(transaction: Transaction, entry_id: int, ref: ObjectRef) -> None:
    """Have an entry that a listing contradicts validated before its next use."""
    query = "UPDATE entries SET doubted = ? WHERE id = ? AND NOT doubted"
    if transaction.db.execute(query, (write_fence.BY_LISTING, entry_id)).rowcount:
        transaction.changed(ref)


def confirm_listed(transaction: Transaction, entry_id: int, ref: ObjectRef, sent_at: int) -> None:
    """Count a listing as the entry's latest check. It has no headers to take over."""
    query = "UPDATE entries SET checked_at = ?, fresh = 1 WHERE id = ?"
    transaction.db.execute(query, (sent_at, entry_id))
    transaction.changed(ref)


def record_write(transaction: Transaction, write: write_fence.Write, until: int) -> bool:
    """Doubt whatever is requested before `until`, and begin `drop_written`."""
    transaction.volume.crash_token.attest(transaction.db)
    write_fence.record(transaction.db, write, until)
    return drop_written(transaction, write)


def drop_written(transaction: Transaction, write: write_fence.Write) -> bool:
    """Drop a batch of the written keys' cached versions. Returns whether there may be more."""
    room, records = _DROP_BATCH, transaction.volume.records
    for key in write.keys:
        if key:
            records.withdraw(ObjectRef(write.bucket, key))  # even if a damaged index hides its row
            room -= transaction.delete_where("bucket = ? AND key = ?", write.bucket, key, most=room)
        else:
            records.clear()
            room -= transaction.delete_where("bucket = ?", write.bucket, most=room)
    return not room


def record_uses(transaction: Transaction, entry_ids: Iterable[int]) -> None:
    last_use = transaction.volume.recency.last_use
    transaction.db.executemany(
        "UPDATE entries SET used_at = ?1 WHERE id = ?2 AND used_at < ?1",
        [(last_use(entry_id), entry_id) for entry_id in entry_ids],
    )


def _doubt(transaction: Transaction, report: OriginReport) -> int:
    """Whether a write or a listing has overtaken the report's request, and which."""
    ref, _, description, sent_at, _ = report
    volume = transaction.volume
    if write_fence.covers(transaction.db, ref, sent_at, volume.shared.now()):
        return write_fence.BY_WRITE
    if ref.key and volume.observed.may_contradict(ref, description.facts.attributes, sent_at):
        return write_fence.BY_LISTING
    return 0


def _load(transaction: Transaction, entry: Entry) -> _Blocks | None:
    row = transaction.db.execute("SELECT sums FROM entries WHERE id = ?", (entry.id,)).fetchone()
    return _Blocks(entry.size, entry.block_size, row[0]) if row else None


def _save(transaction: Transaction, entry: Entry, blocks: _Blocks) -> None:
    transaction.db.execute(
        "UPDATE entries SET sums = ?, stored = ?, charge = ? WHERE id = ?",
        (blocks.sums.tobytes(), blocks.stored, blocks.charge, entry.id),
    )
    transaction.changed(entry.ref)
