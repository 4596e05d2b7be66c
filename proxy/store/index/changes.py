"""The changes that can be made to entries. Each runs on the writer's thread, in a transaction."""

from array import array
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from proxy.origin.protocol import ObjectRef
from proxy.store.eviction.prefetched import Staging
from proxy.store.index import space
from proxy.store.index.superseding import supersede
from proxy.store.index.transaction import Transaction, UnfinishedError
from proxy.store.model import block_sums, write_fence
from proxy.store.model.block_sums import ABSENT, RESERVED, BlockEditor
from proxy.store.model.description import Description
from proxy.store.model.entry import BY_NAME, Entry, Row, block_sum, seal
from proxy.store.small.records import SmallRecord, may_have_record

_DROP_BATCH = space.SLICE
# Entries that have no bytes yet evict nothing, unless their rows come to more than this. The part
# of the size that is kept for the log has that much to spare.
_EMPTY_ENTRIES_BYTES = 2**15

_INSERT = f"""
    INSERT INTO entries (
        bucket, key, version_id, size, lines, whole_lines, checksum_lines, facts, seal, source,
        block_size, sums, stored, charge, cached_at, checked_at, fresh, doubted, used_at, pinned
    ) VALUES ({", ".join("?" * 20)})
"""

_ROWS = "SELECT id, key, version_id FROM entries WHERE bucket = ? AND"
_ROWS_OF_KEY = f"{_ROWS} key = ? AND version_id >= ? ORDER BY version_id LIMIT ?"
_ROWS_FROM = f"{_ROWS} (key, version_id) >= (?, ?) ORDER BY key, version_id LIMIT ?"

# By written key, the key and version id from which its rows have yet to be looked at.
Progress = dict[str, tuple[str, str]]


class OriginReport(NamedTuple):
    """What an origin said of an object, in answer to a request sent at `sent_at`."""

    ref: ObjectRef
    source: str
    description: Description
    sent_at: int
    fresh: bool  # whether the request asked any cache on the way to validate


def insert(
    transaction: Transaction,
    report: OriginReport,
    content: range | bytes,
    claim: space.Claim | None = None,
) -> tuple[Row, int] | None:
    """Replace the object's entry. `content` is the whole body, or the blocks that are to come.

    Those must be able to fit, but take no room yet.
    Returns the row and its stamp; or None, leaving no older entry, if the new one is not let in.
    """
    ref, source, description, sent_at, fresh = report
    db, volume, size = transaction.db, transaction.volume, description.size
    claim = claim or space.Claim(ref, None, 0)
    prefetched, is_pinned = claim.prefetched, volume.pins.covers(ref)
    if not _remove_older(transaction, report, claim):
        return None

    block_size = volume.settings.block_size
    if isinstance(content, range):
        coming = min(content.stop * block_size, size) - content.start * block_size
        if not (claim.is_admitted or space.admit(transaction, space.disk_cost(coming), claim)):
            return None
        sums, stored = block_sums.blank_column(block_sums.block_count(size, block_size)), 0
        needed = -_EMPTY_ENTRIES_BYTES
    else:
        view, starts = memoryview(content), range(0, size, block_size)
        digests = [block_sum(view[at : at + block_size]) for at in starts]
        sums = array("Q", digests).tobytes()
        stored, needed = size, space.disk_cost(size)
    if not space.make_room(transaction, needed, claim):
        return None

    content_columns = (*description.columns, seal(ref, description), source, block_size, sums)
    charge, checks = space.disk_cost(stored), (sent_at, int(fresh), _doubt(transaction, report))
    now, tick = volume.shared.now(), volume.recency.now + 1
    values = (*ref, *content_columns, stored, charge, now, *checks, tick, is_pinned)
    # As `COLUMNS` has it. RETURNING would cost as much as the insertion.
    row: Row = (db.execute(_INSERT, values).lastrowid, *content_columns, stored, 0, *checks)
    volume.policy.on_insert(row[0], ref)
    if prefetched:
        prefetched.add(row[0], 0 if is_pinned else charge)
        if not isinstance(prefetched, Staging):  # or the policy would take its read for a second
            volume.recency.touch_for_job(row[0])
    else:
        volume.recency.touch(row[0])
    file = transaction.create_file(row[0])
    if isinstance(content, bytes):
        file.write(0, content)
    else:
        file.set_length(size)
    stamp = transaction.changed(ref)
    if stored and volume.records.are_kept and may_have_record(ref, size, block_size):
        record = SmallRecord.from_parts(ref, row[0], digests[0], source, checks, description)
        transaction.known_records[ref] = record
    return row, stamp


def reserve(transaction: Transaction, entry: Entry, wanted: range, claim: space.Claim) -> bool:
    """Pay for blocks before they are written, so that not even a crash can exceed the size."""
    editor = _editor(transaction, entry)
    if editor is None:
        return False
    absent = [block for block in wanted if editor.get(block) == ABSENT]
    _, cost = _length_and_cost(entry, absent)
    if absent and not space.make_room(transaction, cost, claim):
        return False
    _save(transaction, entry, editor, dict.fromkeys(absent, RESERVED))
    if prefetched := claim.prefetched:
        prefetched.promised[entry.id] = max(prefetched.promised.get(entry.id, 0) - cost, 0)
        prefetched.charge += 0 if transaction.volume.pins.covers(entry.ref) else cost
    return True


def charge_of(transaction: Transaction, entry: Entry) -> int | None:
    """None if the entry has gone."""
    row = transaction.db.execute("SELECT charge FROM entries WHERE id = ?", (entry.id,)).fetchone()
    return int(row[0]) if row else None


def set_blocks(transaction: Transaction, entry: Entry, sums: Mapping[int, int]) -> None:
    if editor := _editor(transaction, entry):
        _save(transaction, entry, editor, sums)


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
        WHERE id = ? AND version_id = ? AND checked_at <= ?""",
        (*identity, sent_at, fresh, doubted, pinned, entry.id, ref.version_id, sent_at),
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


def record_write(
    transaction: Transaction, write: write_fence.Write, until: int, progress: Progress | None = None
) -> None:
    """Doubt whatever is requested before `until`, and then `drop_written`."""
    volume = transaction.volume
    volume.crash_token.attest(transaction.db)
    limit = write_fence.row_limit(volume.log_budget)
    write_fence.record(transaction.db, volume.shared, write, until, limit)
    transaction.has_doubts = None
    drop_written(transaction, write, progress)


def drop_written(
    transaction: Transaction, write: write_fence.Write, progress: Progress | None = None
) -> None:
    """Supersede the written keys' cached versions. Raises `UnfinishedError` after a slice."""
    room, bucket = _DROP_BATCH, write.bucket
    progress = {} if progress is None else progress
    for key in write.keys:
        # The first step of each is for a record whose row a damaged index hides.
        if key:
            transaction.volume.records.withdraw(ObjectRef(bucket, key))
        else:
            distrust_name(transaction, bucket, only_if_cached=True)
        values = (bucket, *progress.get(key, (key, "")), room)
        rows = transaction.db.execute(_ROWS_OF_KEY if key else _ROWS_FROM, values).fetchall()
        for entry_id, found, version_id in rows:
            supersede(transaction, entry_id, ObjectRef(bucket, found, version_id))
            progress[key] = found, version_id + "\0"
        if not (room := room - len(rows)):
            raise UnfinishedError


def distrust_name(transaction: Transaction, name: str, *, only_if_cached: bool = False) -> None:
    """Have every entry under the name validated before its next use, without touching them."""
    volume, db = transaction.volume, transaction.db
    volume.crash_token.attest(db)
    volume.shared.distrust_name(name, now := volume.shared.now())
    if not only_if_cached or db.execute("SELECT 1 FROM usage WHERE bucket = ?", (name,)).fetchone():
        db.execute("REPLACE INTO names VALUES (?, NULL, ?)", (name, now))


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
    if transaction.has_doubts is None:
        transaction.has_doubts = write_fence.has_rows(transaction.db)
    if write_fence.covers(transaction.db, volume.shared, ref, sent_at, transaction.has_doubts):
        return write_fence.BY_WRITE
    if ref.key and volume.observed.may_contradict(ref, description.facts.attributes, sent_at):
        return write_fence.BY_LISTING
    return 0


def _remove_older(transaction: Transaction, report: OriginReport, claim: space.Claim) -> bool:
    """Returns False if the object's entry is from a later request than this report."""
    query = f"SELECT id, checked_at, charge * (NOT pinned) FROM entries WHERE {BY_NAME}"
    if row := transaction.db.execute(query, report.ref).fetchone():
        entry_id, checked_at, evictable = row
        if checked_at > report.sent_at:
            return False
        if report.ref.version_id:
            transaction.delete(entry_id, report.ref)
        elif not supersede(transaction, entry_id, report.ref):
            evictable = 0
        claim.by_right = True  # a new version takes the place of the old
        if claim.prefetched and entry_id in claim.prefetched:
            claim.prefetched.charge -= evictable
    return True


def _length_and_cost(entry: Entry, blocks: Collection[int]) -> tuple[int, int]:
    """The bytes in these blocks, and what they take on disk. Only the last block is short."""
    last, rest = divmod(entry.size, entry.block_size)
    is_short = last in blocks
    whole = len(blocks) - is_short
    cost = whole * space.rounded_up(entry.block_size) + is_short * space.rounded_up(rest)
    return whole * entry.block_size + is_short * rest, cost


def _stored_and_charge(entry: Entry, states: Mapping[int, int]) -> tuple[int, int]:
    stored, _ = _length_and_cost(entry, [n for n, state in states.items() if state > RESERVED])
    _, charge = _length_and_cost(entry, [n for n, state in states.items() if state != ABSENT])
    return stored, charge


def _editor(transaction: Transaction, entry: Entry) -> BlockEditor | None:
    row = transaction.db.execute("SELECT sums FROM entries WHERE id = ?", (entry.id,)).fetchone()
    return BlockEditor(transaction.db, entry.id, row[0]) if row else None


def _save(
    transaction: Transaction, entry: Entry, editor: BlockEditor, states: Mapping[int, int]
) -> None:
    stored, charge = _stored_and_charge(entry, states)
    was_stored, was_charged = _stored_and_charge(entry, {n: editor.get(n) for n in states})
    transaction.db.execute(
        "UPDATE entries SET sums = ?, stored = stored + ?, charge = charge + ? WHERE id = ?",
        (editor.save(states), stored - was_stored, charge - was_charged, entry.id),
    )
    transaction.changed(entry.ref)
