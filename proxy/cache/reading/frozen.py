"""Finding the copy of an object that a snapshot names.

It is the key's ordinary entry for as long as that holds the same bytes, so plain reads and
snapshots share it. Once another version has that place, it is filed under `FrozenObject.kept_id`.
"""

from proxy.cache.read_request import ReadRequest
from proxy.origin.protocol import ObjectRef
from proxy.store.model.entry import Entry
from proxy.store.store import Store


def locate(
    store: Store, request: ReadRequest, *, in_passing: bool = False
) -> tuple[ReadRequest, Entry | None, bool]:
    """The request under the name that its copy has or will get, the entry there, and if it fits."""
    bucket, frozen, validity = request.bucket, request.frozen, store.volume.validity
    assert frozen is not None
    ref = ObjectRef(bucket.name, frozen.key)
    current = store.catalog.lookup(ref, in_passing=in_passing)
    if current and validity.holds_frozen(current, bucket, frozen):
        return request if request.ref == ref else request._replace(ref=ref), current, True
    kept_ref = ref._replace(version_id=frozen.kept_id)
    kept = store.catalog.lookup(kept_ref, in_passing=in_passing)
    if kept is None and current is None:
        return request._replace(ref=ref), None, False
    serves = kept is not None and validity.holds_frozen(kept, bucket, frozen)
    return request._replace(ref=kept_ref), kept, serves
