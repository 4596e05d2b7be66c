"""Changing pins, and bringing the `pinned` column into line with them a batch at a time.

The index's `state` has a row for each prefix, with the key at which its walk goes on, or NULL
once it is over. So any worker, or the next start, can finish what another began.
"""

from proxy.origin.protocol import ObjectRef
from proxy.store.eviction.pins import Pin
from proxy.store.index.transaction import Transaction
from proxy.store.store import Store

_BATCH = 128
_MARK = "pin:"
_WALKS = f"SELECT name, value FROM state WHERE name GLOB '{_MARK}*'"


async def list_pins(store: Store) -> list[Pin]:
    return await store.change(lambda transaction: transaction.volume.pins.all())


async def set_pin(store: Store, pin: Pin, *, pinned: bool) -> None:
    """Returns once the row of every cached object under the prefix has been updated."""

    def edit(transaction: Transaction) -> None:
        before = set(transaction.volume.pins.all())
        transaction.volume.pins.write(before | {pin} if pinned else before - {pin})
        _walk_from(transaction, pin, pin.prefix)

    await store.change(edit)
    await _finish_walks(store)


async def reconcile(store: Store) -> None:
    """Catch up after a crash, a new index, or an edit of the file by hand."""

    def plan(transaction: Transaction) -> None:
        walks = {_pin_named(name): key for name, key in transaction.db.execute(_WALKS)}
        wanted = transaction.volume.pins.in_force()
        in_line = {pin for pin in wanted & walks.keys() if walks[pin] is None}
        for pin in (wanted | walks.keys()) - in_line:
            _walk_from(transaction, pin, pin.prefix)

    await store.change(plan)
    await _finish_walks(store)


async def _finish_walks(store: Store) -> None:
    while await store.change(_step):
        pass


def _step(transaction: Transaction) -> bool:
    """Returns whether there was anything to do."""
    db, pins = transaction.db, transaction.volume.pins
    walk = db.execute(f"{_WALKS} AND value IS NOT NULL").fetchone()
    if walk is None:
        return False
    pin = _pin_named(walk[0])
    rows = db.execute(
        "SELECT DISTINCT key FROM entries WHERE bucket = ? AND key >= ? ORDER BY key LIMIT ?",
        (pin.bucket, walk[1], _BATCH + 1),
    )
    keys = [key for (key,) in rows if key.startswith(pin.prefix)]
    now = transaction.volume.recency.now  # a start sets the clock by the unpinned entries alone
    db.executemany(
        """UPDATE entries SET pinned = ?1, used_at = min(used_at, ?2)
        WHERE bucket = ?3 AND key = ?4 AND pinned != ?1""",
        [(pins.covers(ObjectRef(pin.bucket, key)), now, pin.bucket, key) for key in keys[:_BATCH]],
    )
    if len(keys) > _BATCH:
        _walk_from(transaction, pin, keys[_BATCH])
    elif pin in pins.in_force():
        _walk_from(transaction, pin, None)
    else:
        db.execute("DELETE FROM state WHERE name = ?", (walk[0],))
    return True


def _walk_from(transaction: Transaction, pin: Pin, key: str | None) -> None:
    name = f"{_MARK}{pin.bucket}/{pin.prefix}"
    transaction.db.execute("REPLACE INTO state VALUES (?, ?)", (name, key))


def _pin_named(name: str) -> Pin:
    return Pin(*name.removeprefix(_MARK).split("/", 1))
