"""Getting whole, current objects into the cache for a job."""

import asyncio
from collections.abc import Awaitable
from enum import StrEnum
from typing import NamedTuple

import msgspec

from proxy.cache.body import Supplies
from proxy.cache.buckets import Bucket
from proxy.cache.cold import SMALL_BYTES
from proxy.cache.completion import Completion
from proxy.cache.demand import Demand
from proxy.cache.feed import Feed, Remote
from proxy.cache.pace import Pace
from proxy.cache.passage import Passage
from proxy.cache.survey import Finding, Standing
from proxy.cache.validation import Validator
from proxy.errors import DiskError, NotFoundError, ObjectChangedError, S3Error
from proxy.freshness.decision import Serve, decide
from proxy.origin.protocol import ObjectRef
from proxy.origin.ranges import Span
from proxy.store.changes import Sighting
from proxy.store.description import Description
from proxy.store.entry import Entry
from proxy.store.haul import Haul

_ATTEMPTS = 3


class NoRoomError(S3Error):
    def __init__(self) -> None:
        super().__init__(507, "InsufficientStorage", "The object does not fit in the cache.")


class Errand(NamedTuple):
    bucket: Bucket
    latest: bool
    blob_threshold: int
    width: int  # objects that may be with the origin at once
    pace: Pace


class Lead(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """A key to fetch, with what a listing has told of it."""

    key: str
    size: int | None = None
    entry_id: int = 0  # the copy that `standing` is about
    standing: Standing = Standing.UNDECIDED

    @staticmethod
    def of(finding: Finding) -> "Lead":
        size = finding.listed.attributes.size if finding.listed else None
        return Lead(finding.key, size, finding.cached.id if finding.cached else 0, finding.standing)


class Need(StrEnum):
    NOTHING = "nothing"
    FETCH = "fetch"
    REFRESH = "refresh"


class Fetched(NamedTuple):
    need: Need
    size: int
    missing: int  # the bytes that the cache lacked


class Prefetch:
    def __init__(
        self, supplies: Supplies, validator: Validator, retries: int, errand: Errand
    ) -> None:
        self.haul = Haul()
        self._supplies = supplies
        self._store, self._flights, self._fills = supplies
        self._validator = validator
        self._retries = retries
        self._errand = errand
        self._now = self._store.volume.shared.now
        self._began_at = self._now()
        self._turns = asyncio.Semaphore(errand.width)
        self._pace = errand.pace

    def has(self, finding: Finding) -> bool:
        """Whether the listing alone shows that there is nothing to do.

        The entry is left as it is: a listing has no headers to bring it up to date with.
        """
        cached = finding.cached
        return cached is not None and cached.is_whole and finding.standing is Standing.SAME

    def has_copy(self, lead: Lead) -> bool:
        return self._store.catalog.lookup(self._demand(lead.key).ref) is not None

    def keep(self, entry_id: int) -> None:
        self.haul.add(entry_id)
        self._store.volume.recency.touch_for_job(entry_id)

    async def preview(self, lead: Lead) -> Fetched:
        """What `fetch` would do."""
        demand = self._demand(lead.key)
        entry = self._store.catalog.lookup(demand.ref)
        async with self._turns:
            if entry and await self._is_current(entry, demand, lead, record=False):
                return _lacking(entry)
            size = lead.size
            if size is None:
                found = await demand.bucket.origin.head(demand.ref, fresh=demand.fresh)
                size = found.attributes.size
        return Fetched(Need.REFRESH if entry else Need.FETCH, size, size)

    async def fetch(self, lead: Lead) -> Fetched:
        """Returns once the object is in the index. Raises `S3Error`."""
        for _ in range(_ATTEMPTS):
            try:
                async with self._turns:
                    await self._pace.step()
                    fetched, landing = await self._attempt(lead)
                # The next download need not wait for the disk.
                if landing and not await asyncio.shield(landing):
                    raise self._refusal(lead)
            except ObjectChangedError:
                continue
            return fetched
        raise ObjectChangedError

    async def _attempt(self, lead: Lead) -> tuple[Fetched, Awaitable[Entry | None] | None]:
        demand = self._demand(lead.key)
        ref, lookup = demand.ref, self._store.catalog.lookup
        stale = None
        while True:
            entry = lookup(ref)
            if entry and not (stale and stale.id == entry.id):
                if await self._is_current(entry, demand, lead, record=True):
                    self.keep(entry.id)
                    fetched = _lacking(entry)
                    await self._complete(entry, demand)
                    return fetched, None
                stale = entry
            elif not await self._flights.join(ref):
                async with self._flights.lead(ref):
                    if (entry := lookup(ref)) and not (stale and stale.id == entry.id):
                        continue
                    sighting, feed = await self._ask(demand, lead)
                    size = sighting.description.size
                    fetched = Fetched(Need.REFRESH if stale else Need.FETCH, size, size)
                    if feed and size <= SMALL_BYTES:
                        return fetched, await self._land(sighting, feed)
                    entry = await self._insert(sighting, feed, lead)
                await self._complete(entry, demand, is_coming=feed is not None)
                return fetched, None

    async def _is_current(self, entry: Entry, demand: Demand, lead: Lead, *, record: bool) -> bool:
        standing = lead.standing if lead.entry_id == entry.id else Standing.UNDECIDED
        is_trusted = self._validator.trusts(entry, demand)
        if standing is Standing.DIFFERS:
            return is_trusted and not demand.fresh
        if is_trusted or standing is Standing.SAME:
            return True
        check = await self._validator.check(entry, demand, read_ahead=False)
        found = check.found()
        if found is None:
            assert isinstance(check.answer, NotFoundError)
            self._validator.note_deletion(entry, demand)
            raise check.answer.with_traceback(None)
        if record:
            return await self._validator.judge(entry, demand, check) is not None
        properties, same_source = demand.bucket.properties, entry.source == demand.bucket.source
        ours, theirs = entry.facts.attributes, found.attributes
        return isinstance(decide(ours, theirs, properties, same_source=same_source), Serve)

    async def _ask(self, demand: Demand, lead: Lead) -> tuple[Sighting, Feed | None]:
        """What the object is, and its download unless it is to come as ranges."""
        ref, bucket, sent_at = demand.ref, demand.bucket, self._now()

        def sight(description: Description) -> Sighting:
            return Sighting(ref, bucket.source, description, sent_at, demand.fresh)

        if lead.size is not None and lead.size >= self._errand.blob_threshold:
            description = Description.of(await bucket.origin.head(ref, fresh=demand.fresh))
            if self._is_blob(description):
                return sight(description), None
        download = await bucket.origin.get(ref, fresh=demand.fresh)
        description = Description.of(download.info)
        if self._is_blob(description):
            download.close()
            return sight(description), None
        return sight(description), Feed(self._remote(demand, description), download.span, download)

    async def _land(self, sighting: Sighting, feed: Feed) -> Awaitable[Entry | None]:
        """Download a small object, and leave it to be stored with others."""
        passage, content = Passage(feed.aim(Span(0, sighting.description.size))), bytearray()
        try:
            while passage.covers(len(content)):
                content += await passage.read(len(content))
        finally:
            passage.close()
        # A batch is cheaper, but keeps the core from readers for milliseconds.
        alone = self._pace.has_readers()
        landing = self._store.insert(sighting, bytes(content), urgent=alone, haul=self.haul)
        return self._flights.land_late(sighting.ref, landing)

    async def _insert(self, sighting: Sighting, feed: Feed | None, lead: Lead) -> Entry:
        blocks = range(-(-sighting.description.size // self._store.volume.settings.block_size))
        entry = None
        try:
            entry = await self._store.insert(sighting, blocks, haul=self.haul)
        finally:
            if feed and entry is None:
                feed.close()
        if entry is None:
            raise self._refusal(lead)
        if feed:
            self._fills.start(entry, blocks, feed)
        return entry

    async def _complete(self, entry: Entry, demand: Demand, *, is_coming: bool = False) -> None:
        """`is_coming` says that one fill has just begun on all of it."""
        if entry.stored == entry.size:
            return
        completion = Completion(self._supplies, entry, self._remote(demand, entry))
        if is_coming:
            await completion.fill()
            self._require_whole(entry)
            return
        try:
            # All the room is taken first, so the fills evict nothing.
            file = await self._store.open_for_fill(entry, completion.blocks, self.haul)
        except DiskError:
            if self._store.health.degraded:
                raise
            self._store.catalog.refresh(entry)
            raise (ObjectChangedError if entry.gone else NoRoomError)() from None
        await completion.fill()
        self._require_whole(entry)
        await completion.verify(file)

    def _require_whole(self, entry: Entry) -> None:
        self._store.catalog.refresh(entry)
        if entry.gone or entry.stored < entry.size:
            raise ObjectChangedError

    def _refusal(self, lead: Lead) -> S3Error:
        """Why the store did not take an object."""
        if self._store.health.degraded:
            return DiskError("it has not recovered yet")
        if self.has_copy(lead):
            return ObjectChangedError()  # a later request landed first
        return NoRoomError()

    def _is_blob(self, description: Description) -> bool:
        least = max(self._errand.blob_threshold, self._store.volume.settings.block_size + 1)
        return description.size >= least and description.facts.pin is not None

    def _demand(self, key: str) -> Demand:
        bucket = self._errand.bucket
        return Demand(
            ObjectRef(bucket.name, key), bucket, None, self._errand.latest, self._began_at
        )

    def _remote(self, demand: Demand, description: Description) -> Remote:
        return Remote(demand, description.facts, self._retries, eager=self._is_blob(description))


def _lacking(entry: Entry) -> Fetched:
    missing = entry.size - entry.stored
    return Fetched(Need.FETCH if missing else Need.NOTHING, entry.size, missing)
