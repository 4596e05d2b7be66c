"""Staged entries: those that a following job fetched though the policy would have refused them.

Once such an entry has been read it is *spent*, and leaves before any other. The room that it took
thus goes to the job's next objects, and what the policy chose to keep stays.
"""

from collections.abc import Iterable

from proxy.store.index.transaction import Transaction
from proxy.store.index.victims import SPENT


def mark_spent(transaction: Transaction, bucket: str, keys: Iterable[str]) -> None:
    query = "UPDATE entries SET used_at = ? WHERE bucket = ? AND key = ? AND NOT pinned"
    transaction.db.executemany(query, [(SPENT, bucket, key) for key in keys])
