"""Removing a copy that is no longer the object's current version, unless a snapshot names it.

Such a copy stays under a version id that is made from its size and ETag. Plain reads no longer find
it there, and it is evicted like any other entry.
"""

from proxy.origin.protocol import ObjectRef
from proxy.store.index.transaction import Transaction
from proxy.store.model.description import Description
from proxy.store.model.entry import seal
from proxy.store.snapshots.model import KEPT_MARK

_DESCRIPTION = """
    SELECT size, lines, whole_lines, checksum_lines, facts, seal FROM entries
    WHERE id = ? AND version_id = ?
"""


def supersede(transaction: Transaction, entry_id: int, ref: ObjectRef) -> bool:
    """Returns whether the copy is gone."""
    named = transaction.volume.snapshots.naming(ref.bucket, ref.key) if ref.key else []
    kept_ids = [frozen.kept_id for frozen in named]
    if ref.version_id in kept_ids:
        return False
    if named and not ref.version_id.startswith(KEPT_MARK):
        row = transaction.db.execute(_DESCRIPTION, (entry_id, ref.version_id)).fetchone()
        if row is None:
            return False  # it has gone, or been kept already
        description = Description(*row[:-1])
        if row[-1] == seal(ref, description):
            etag = description.facts.attributes.etag
            for frozen in named:
                kept = ref._replace(version_id=frozen.kept_id)
                if frozen.is_held_by(description.size, etag):
                    if _rename(transaction, entry_id, kept, description):
                        transaction.changed(ref)
                        return False
                    break
    transaction.delete(entry_id, ref)
    return True


def _rename(
    transaction: Transaction, entry_id: int, kept: ObjectRef, description: Description
) -> bool:
    """False if there is another copy of the same bytes."""
    query = "UPDATE OR IGNORE entries SET version_id = ?, seal = ? WHERE id = ?"
    values = kept.version_id, seal(kept, description), entry_id
    return bool(transaction.db.execute(query, values).rowcount)
