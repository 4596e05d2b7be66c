"""The origin's listing and the cache's records, merged as they stream and compared key by key."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncGenerator
from contextlib import aclosing
from enum import Enum, auto
from typing import NamedTuple

from proxy.cache.buckets.buckets import Bucket
from proxy.cache.buckets.change_log import what_differs
from proxy.freshness.attributes import Attributes
from proxy.freshness.comparison import Verdict, compare
from proxy.origin.protocol import Listed, ObjectRef
from proxy.store.maintenance.listing import Cached, list_cached
from proxy.store.store import Store

# The loop gets a turn after each batch, so this bounds how long a hit waits.
_BATCH = 24


class CopyState(Enum):
    NOT_CACHED = auto()
    SAME = auto()
    DIFFERS = auto()
    UNLISTED = auto()  # cached, and the origin no longer has it
    # Only a HEAD can tell: too few facts match, or the copy was checked after the listing page
    # that disagrees with it was requested.
    UNDECIDED = auto()


class MergedKey(NamedTuple):
    key: str
    listed: Listed | None
    cached: Cached | None
    sent_at: int  # the page that has this key, or would have, was sent no earlier
    state: CopyState
    verdict: Verdict | None  # where there are two sides to compare


async def merge_listing(
    store: Store, bucket: Bucket, prefix: str, *, start_after: str = "", fresh: bool = False
) -> AsyncGenerator[list[MergedKey], None]:
    """Small batches in key order. Raises `OriginError` or `DiskError`, perhaps midway.

    Close it with `contextlib.aclosing`.
    """
    pages = bucket.origin.list(bucket.name, prefix, start_after=start_after, fresh=fresh)
    records = list_cached(store, bucket.name, prefix, start_after=start_after)
    async with aclosing(pages), aclosing(records):
        merge = _Merge(bucket, records, store.volume.shared.now())
        async for page in pages:
            merge.begin(page)
            while batch := await merge.next_batch():
                yield batch
        while batch := await merge.next_batch(to_the_end=True):
            yield batch


def compare_copy(bucket: Bucket, cached: Cached, remote: Attributes) -> Verdict:
    return compare(
        cached.attributes,
        remote,
        same_source=cached.source == bucket.source,
        min_matches=bucket.properties.min_matches,
    )


class _Merge:
    def __init__(
        self, bucket: Bucket, records: AsyncGenerator[list[Cached], None], now: int
    ) -> None:
        self._bucket = bucket
        self._records = records
        self._listed: deque[Listed] = deque()
        self._cached: deque[Cached] = deque()
        self._sent_at = now
        self._clock_offset = now - time.monotonic_ns()

    def begin(self, page: list[Listed]) -> None:
        self._listed.extend(page)
        if page:
            self._sent_at = page[0].sent_at + self._clock_offset

    async def next_batch(self, *, to_the_end: bool = False) -> list[MergedKey]:
        """Goes no further than the page's last key, unless no page follows."""
        await asyncio.sleep(0)
        listed, cached = self._listed, self._cached
        if len(cached) < _BATCH and (records := await anext(self._records, None)):
            cached.extend(records)
        batch: list[MergedKey] = []
        while len(batch) < _BATCH and (listed or (to_the_end and cached)):
            if not cached or (listed and listed[0].key < cached[0].key):
                new = listed.popleft()
                batch.append(
                    MergedKey(new.key, new, None, self._sent_at, CopyState.NOT_CACHED, None)
                )
            else:
                is_listed = bool(listed) and listed[0].key == cached[0].key
                batch.append(self._judge(listed.popleft() if is_listed else None, cached.popleft()))
        return batch

    def _judge(self, listed: Listed | None, cached: Cached) -> MergedKey:
        verdict = compare_copy(self._bucket, cached, listed.attributes) if listed else None
        if verdict and verdict.same:
            state = CopyState.SAME
        elif cached.checked_at > self._sent_at:
            state = CopyState.UNDECIDED
        elif verdict is None:
            state = CopyState.UNLISTED
        else:
            state = CopyState.DIFFERS if verdict.differs else CopyState.UNDECIDED
        if state in (CopyState.DIFFERS, CopyState.UNLISTED):
            self._report(cached, listed, verdict)
        return MergedKey(cached.key, listed, cached, self._sent_at, state, verdict)

    def _report(self, cached: Cached, listed: Listed | None, verdict: Verdict | None) -> None:
        bucket = self._bucket
        if cached.source != bucket.source or bucket.is_frozen(cached.key):
            return
        what = None
        if listed and verdict:
            what = what_differs(verdict, cached.attributes, listed.attributes)
        bucket.traffic.note_change(ObjectRef(bucket.name, cached.key), cached.id, what)
