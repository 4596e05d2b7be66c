"""Writing small-object records: one whenever its row changes, and all of them in a rebuild.

Records take only room that is free, so a rebuild never evicts an object. The room claimed for a new
object includes its record. Disk failures are not reported here: they only cost a record, and the
next change to the index will run into the same failure and report it.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterable, Iterator
from functools import partial

from proxy.origin.protocol import ObjectRef
from proxy.store.disk.health import DISK_FAILURES
from proxy.store.index import space
from proxy.store.index.transaction import Transaction
from proxy.store.model.entry import BY_NAME, COLUMNS, DamagedRowError, Entry, Row
from proxy.store.small.records import SmallRecord, may_have_record
from proxy.store.volume import Volume

# With fewer entries, all are hot or the whole index is in memory, so records gain nothing.
FEWEST_ENTRIES = 10_000

# A step takes a millisecond or two. While clients read, they get twice that between steps.
_STEP_ROWS = 48
_PAUSE_SECONDS = 0.003
_REST_SECONDS = 1.0
_RETRY_SECONDS = 10.0  # when there was no room, or the disk failed

_ROWS = f"SELECT {COLUMNS}, bucket, key, version_id FROM entries"
_ROW_BY_NAME = f"{_ROWS} WHERE {BY_NAME}"
# Skip rows that a damaged index cannot find by name: a write would never withdraw their records.
_NEXT_ROWS = f"""
    {_ROWS} AS this WHERE id < ? AND id = (
        SELECT id FROM entries
        WHERE (bucket, key, version_id) = (this.bucket, this.key, this.version_id)
    ) ORDER BY id DESC LIMIT {_STEP_ROWS}
"""

Attempt = Callable[[Callable[[Transaction], None]], Awaitable[object]]


def post_changed(transaction: Transaction) -> None:
    """Call it after the commit, and before the index's lock is let go."""
    if transaction.volume.records.are_kept and transaction.changed_refs:
        with contextlib.suppress(*DISK_FAILURES):
            records: list[SmallRecord] = []
            for ref in transaction.changed_refs:
                if ref not in transaction.known_records:
                    records += _records_of(transaction.db.execute(_ROW_BY_NAME, ref))
                elif record := transaction.known_records[ref]:
                    records.append(record)
            _post(transaction, records)


def count_entries(transaction: Transaction) -> None:
    """Begin to keep records if the cache has enough entries to need them."""
    (count,) = transaction.db.execute("SELECT coalesce(sum(objects), 0) FROM usage").fetchone()
    if count >= FEWEST_ENTRIES:
        transaction.volume.records.begin_keeping()


async def keep_rebuilding(volume: Volume, attempt: Attempt) -> None:
    """For one worker to run. `attempt` makes a change, and never fails."""
    records, recency = volume.records, volume.recency
    counted_at = recency.now
    while True:
        reads, unposted_below, rest = recency.reads, records.unposted_below, _REST_SECONDS
        if unposted_below or records.is_wasteful(volume.settings.size):
            await attempt(lambda txn: txn.after_commit(partial(_step, txn)))
            if records.unposted_below == unposted_below:
                rest = _RETRY_SECONDS
            else:
                rest = _PAUSE_SECONDS if recency.reads != reads else 0
        elif not records.are_kept and abs(recency.now - counted_at) > FEWEST_ENTRIES // 10:
            counted_at = recency.now  # each new entry advances this clock
            await attempt(count_entries)
        await asyncio.sleep(rest)


def _step(transaction: Transaction) -> None:
    records = transaction.volume.records
    if records.is_wasteful(transaction.volume.settings.size):
        records.clear()
    with contextlib.suppress(*DISK_FAILURES):
        rows = transaction.db.execute(_NEXT_ROWS, (records.unposted_below,)).fetchall()
        if _post(transaction, list(_records_of(rows))):
            records.unposted_below = rows[-1][0] if rows else 0


def _post(transaction: Transaction, records: list[SmallRecord]) -> bool:
    return not records or transaction.volume.records.post(records, space.free_room(transaction))


def _records_of(rows: Iterable[Row]) -> Iterator[SmallRecord]:
    for row in rows:
        try:
            entry = Entry(ObjectRef(*row[-3:]), row[:-3], slot=0, stamp=0)
        except DamagedRowError:
            continue  # a read of it will say so
        if may_have_record(entry.ref, entry.size, entry.block_size) and entry.has(0):
            yield SmallRecord.of(entry)
