"""What the index does when a bucket's name is pointed at another origin."""

import secrets
from collections.abc import Iterable

from proxy.store.index.transaction import Transaction
from proxy.store.model import write_fence
from proxy.store.store import Store


async def doubt_buckets(store: Store, names: Iterable[str]) -> None:
    """Have their entries validated before the next use. Raises `DiskError`.

    An entry's source is not enough: a name may be pointed away, miss a write, and be pointed back.
    """
    shared = store.volume.shared

    def doubt(txn: Transaction) -> None:
        txn.volume.records.clear()
        for name in names:
            write = write_fence.Write(secrets.randbits(63), store.worker, name, [""])
            write_fence.record(txn.db, write, shared.now())
            txn.db.execute("UPDATE entries SET doubted = 1 WHERE bucket = ?", (name,))

    await store.change(doubt)
    shared.restamp_all()
