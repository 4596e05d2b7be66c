"""What the index does when a bucket's name is pointed at another origin.

While it leads elsewhere, the name's copies miss the writes to their real bucket, and it may be
pointed back. So they are all validated before their next use. That takes one row for the name, and
no change to its entries.
"""

from collections.abc import Callable, Iterable
from functools import partial

from proxy.store.index import changes
from proxy.store.index.transaction import Transaction
from proxy.store.model.schema import OWN_BUCKET
from proxy.store.store import Store


async def doubt_buckets(store: Store, names: Iterable[str]) -> None:
    """Have their entries validated before the next use."""

    def doubt(transaction: Transaction) -> None:
        for name in names:
            changes.distrust_name(transaction, name)
        transaction.after_commit(store.volume.shared.restamp_all)

    await store.insist(store.change(doubt))


async def compare_with_last_start(store: Store, source_of: Callable[[str], str]) -> None:
    """Doubt the names that the settings have re-pointed. Call it before the worker serves."""

    def read(transaction: Transaction) -> dict[str, str | None]:
        query = "SELECT bucket, source FROM usage LEFT JOIN names ON name = bucket"
        return dict(transaction.db.execute(query))

    def note(transaction: Transaction, name: str, before: str | None, source: str) -> None:
        if before is not None:
            changes.distrust_name(transaction, name)
        transaction.db.execute(
            "INSERT INTO names VALUES (?1, ?2, 0) ON CONFLICT DO UPDATE SET source = ?2",
            (name, source),
        )

    async def compare() -> None:
        for name, before in (await store.change(read)).items():
            if name != OWN_BUCKET and (source := source_of(name)) != before:
                await store.change(partial(note, name=name, before=before, source=source))

    if store.volume.is_open:  # or else nothing is trusted anyway
        await store.insist(compare())
