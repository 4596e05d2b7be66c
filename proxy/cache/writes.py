"""What every API does around a write at the origin, so that no later read sees older data."""

import contextlib
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence

from proxy.cache.buckets.buckets import Bucket
from proxy.errors import OriginError
from proxy.freshness.comparison import compare
from proxy.freshness.normalise import from_headers
from proxy.origin.protocol import Headers, ObjectRef
from proxy.store.draft import Draft
from proxy.store.index.changes import OriginReport
from proxy.store.model.description import Description
from proxy.store.model.write_fence import FOREVER, UNKNOWN_OUTCOME_NS, Write
from proxy.store.store import Store


class PendingWrite:
    """A write on its way to the origin. Until `settle` is called, it may yet take effect."""

    def __init__(self) -> None:
        self.is_settled = False
        self.receipt: Headers | None = None
        # If the payload is to be kept, what to give each piece of it to, in order.
        self.observer: Callable[[bytes], Awaitable[None]] | None = None

    def settle(self, receipt: Headers | None = None) -> None:
        """The origin will do no more about it. `receipt` is its answer to a PUT that worked."""
        self.is_settled = True
        self.receipt = receipt


@contextlib.asynccontextmanager
async def writing(
    store: Store, bucket: Bucket, keys: Sequence[str], payload_length: int | None
) -> AsyncIterator[PendingWrite]:
    now = store.volume.shared.now
    write = Write(secrets.randbits(63), store.worker, bucket.name, keys)
    names = {bucket.name, *bucket.all_names()}
    pending, draft = PendingWrite(), Draft(store, write)
    try:
        try:
            pending.is_settled = True  # if it is refused here, the origin never hears of it
            await _record(store, write, names, FOREVER)
            pending.is_settled = False
            if payload_length is not None and bucket.properties.cache_on_write:
                await draft.open(payload_length)
                pending.observer = draft.append
            yield pending
        finally:
            margin = 0 if pending.is_settled else UNKNOWN_OUTCOME_NS
            # A name may have been pointed at the bucket meanwhile.
            await _record(store, write, names | bucket.all_names(), now() + margin)
        if pending.receipt and draft.is_whole:
            ref = ObjectRef(bucket.name, keys[0])
            if report := await _report_of(bucket, ref, draft.length, pending.receipt, now()):
                await draft.publish(report)
    finally:
        await draft.discard()


async def _record(store: Store, write: Write, names: set[str], until: int) -> None:
    """Record the write under every name, even if one fails or the caller is cancelled."""
    async with contextlib.AsyncExitStack() as stack:
        for name in names:
            stack.push_async_callback(store.record_write, write._replace(bucket=name), until)


async def _report_of(
    bucket: Bucket, ref: ObjectRef, size: int, receipt: Headers, now: int
) -> OriginReport | None:
    """What a read would say of the object, if the origin still has the one that was put."""
    try:
        found = await bucket.origin.head(ref, fresh=True)
    except OriginError:
        return None
    put = from_headers(size, {name.lower(): value for name, value in receipt})
    verdict = compare(put, found.attributes, same_source=True, min_matches=1)
    if not verdict.same:
        return None
    return OriginReport(ref, bucket.source, Description.of(found), now, fresh=True)
