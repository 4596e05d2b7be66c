"""Dropping entries by name, in batches small enough to keep no other write waiting."""

from collections import Counter
from collections.abc import AsyncGenerator, Sequence
from functools import partial

from proxy.origin.protocol import ObjectRef
from proxy.store.index.space import SLICE
from proxy.store.index.superseding import supersede
from proxy.store.index.transaction import Transaction
from proxy.store.store import Store

_PAGE_KEYS = 64

# No UTF-8 text has the byte 0xFF, so every key with the prefix sorts below the upper bound.
_KEYS = f"""
    SELECT DISTINCT key FROM entries WHERE bucket = ? AND key >= ? AND key < CAST(? AS TEXT)
    ORDER BY key LIMIT {_PAGE_KEYS}
"""
_VERSIONS = "SELECT id, version_id, checked_at, stored FROM entries WHERE bucket = ? AND key = ?"


async def cached_keys(store: Store, bucket: str, prefix: str) -> AsyncGenerator[list[str], None]:
    """Pages of the keys of which any version is cached. Raises `DiskError`."""

    def read(transaction: Transaction, after: str) -> list[str]:
        bounds = max(prefix, after + "\0"), prefix.encode() + b"\xff"
        return [key for (key,) in transaction.db.execute(_KEYS, (bucket, *bounds))]

    page = [""]  # the key of drafts, which are not for anyone else to drop
    while page := await store.change(partial(read, after=page[-1])):
        yield page


async def drop(
    store: Store, bucket: str, keys: Sequence[str], *, gone_at: int | None = None, dry_run: bool
) -> Counter[str]:
    """Drop the keys' entries, and return the bytes that each key held. Raises `DiskError`.

    `gone_at` is when a request was sent that found them gone from the origin. It spares an entry
    that a later request vouches for, and the named versions, of which that request said nothing.
    """

    def change(part: list[str], transaction: Transaction) -> Counter[str]:
        freed: Counter[str] = Counter()
        for key in part:
            rows = transaction.db.execute(_VERSIONS, (bucket, key)).fetchall()
            for entry_id, version_id, checked_at, stored in rows:
                if gone_at is None or (not version_id and checked_at < gone_at):
                    freed[key] += stored
                    ref = ObjectRef(bucket, key, version_id)
                    if not dry_run:
                        remove = Transaction.delete if gone_at is None else supersede
                        remove(transaction, entry_id, ref)
        return freed

    distinct, total = list(dict.fromkeys(keys)), Counter[str]()
    for start in range(0, len(distinct), SLICE):
        total.update(await store.change(partial(change, distinct[start : start + SLICE])))
    return total
