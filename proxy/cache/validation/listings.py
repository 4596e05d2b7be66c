"""Keeping reads in step with what listings tell clients.

A job plans from a listing, so a copy that a listing contradicts must not be served unasked. Before
the client sees a page, each such copy is doubted, just as a write through the proxy would leave it.
A download or a HEAD that is in flight meanwhile is judged by the page when it ends (`Observed`).
"""

import contextlib
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from proxy.cache.buckets.buckets import Bucket, Buckets
from proxy.cache.tasks import in_parallel
from proxy.cache.validation.listing_merge import compare_copy
from proxy.errors import S3Error
from proxy.freshness.observation import Observation
from proxy.origin.protocol import ObjectRef
from proxy.store.index import changes
from proxy.store.index.transaction import Transaction
from proxy.store.maintenance.listing import Cached, find_cached, find_differing
from proxy.store.store import Store

# Keys in one transaction, for which other changes wait. Confirming a copy rewrites its row.
_BATCH, _CONFIRMING_BATCH = 500, 64
_HEADS_AT_ONCE = 16


class Listings:
    def __init__(
        self,
        store: Store,
        buckets: Buckets,
        validate: Callable[[ObjectRef], Awaitable[object]],
    ) -> None:
        self._store = store
        self._buckets = buckets
        self._validate = validate

    async def follow(
        self, bucket: Bucket, seen: Sequence[Observation], sent_at: int, *, may_confirm: bool
    ) -> None:
        """Call it before the client is shown an answer that was asked for at `sent_at`.

        With `may_confirm`, that request asked any cache on the way to validate if the bucket does.
        """
        if not bucket.properties.follow_listings:
            return
        if bucket.snapshot:  # what it says of its own keys is no news from the origin
            seen = [each for each in seen if not bucket.is_frozen(each.key)]
        is_fresh = may_confirm and bucket.properties.validates
        overlapping: list[ObjectRef] = []

        async def compare_all() -> None:
            for name in {bucket.name, *bucket.all_names()}:
                alias = self._buckets.get(name)
                if not alias.properties.follow_listings:
                    continue
                confirms = is_fresh and alias.properties.max_age > 0
                compare = partial(self._compare, alias, sent_at, confirms)
                step = _CONFIRMING_BATCH if confirms else _BATCH
                for start in range(0, len(seen), step):
                    batch = seen[start : start + step]
                    overlapping.extend(await self._store.change(partial(compare, batch)))

        await self._store.insist(compare_all())
        await in_parallel(overlapping, self._settle, min(len(overlapping), _HEADS_AT_ONCE))

    def _compare(
        self,
        bucket: Bucket,
        sent_at: int,
        confirms: bool,
        batch: Sequence[Observation],
        transaction: Transaction,
    ) -> list[ObjectRef]:
        """Returns the copies that differ, but were checked after the listing was sent."""
        observed, is_settled = transaction.volume.observed, transaction.volume.validity.is_settled
        observed.record(bucket.name, batch, transaction.volume.shared.now())
        by_key = {seen.key: seen for seen in batch}
        overlapping = []
        if confirms:
            copies = find_cached(transaction.db, bucket.name, list(by_key))
        else:
            copies = find_differing(transaction.db, bucket.name, batch)
        for cached in copies:
            seen = by_key[cached.key]
            ref = ObjectRef(bucket.name, cached.key)
            verdict = compare_copy(bucket, cached, seen.attributes(cached.attributes))
            is_older = cached.checked_at < sent_at
            if verdict.differs and not is_older:
                changes.doubt_listed(transaction, cached.id, ref)
                overlapping.append(ref)
            elif verdict.differs and self._is_news(cached, seen):
                changes.doubt_listed(transaction, cached.id, ref)
            elif verdict.same and confirms and is_older and is_settled(cached, bucket):
                # Only if it is settled: a doubt may be about headers, which a listing lacks.
                changes.confirm_listed(transaction, cached.id, ref, sent_at)
        return overlapping

    def _is_news(self, cached: Cached, seen: Observation) -> bool:
        """Some stores list another ETag than their HEAD gives, and that must cost one HEAD only.

        If the same words were held against this copy before, it is either in doubt still, or the
        origin has confirmed it since. A rewrite changes the listed ETag or time, and is news.
        """
        is_first = self._store.volume.observed.is_first_report(cached.id, seen)
        return is_first or seen.size not in (None, cached.attributes.size)

    async def _settle(self, ref: ObjectRef) -> None:
        """The page may be older than this copy, or newer if the origin was slow to begin it.

        Only a HEAD can tell. If that fails, the copy stays in doubt.
        """
        with contextlib.suppress(S3Error):
            await self._validate(ref)
