"""Getting whole, current objects into the cache for a job."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import closing
from enum import StrEnum
from functools import partial
from typing import NamedTuple

import msgspec

from proxy.cache.buckets.buckets import Bucket
from proxy.cache.download.resumable import RemoteVersion, ResumableDownload
from proxy.cache.prefetch.completion import Completion
from proxy.cache.prefetch.pace import Pace
from proxy.cache.read_request import ReadRequest
from proxy.cache.reading import frozen
from proxy.cache.reading.body import ReadContext
from proxy.cache.reading.cold import SMALL_BYTES
from proxy.cache.snapshots.errors import VersionGoneError
from proxy.cache.validation.listing_merge import CopyState, MergedKey
from proxy.cache.validation.validator import Validator
from proxy.errors import DiskError, NotFoundError, ObjectChangedError, S3Error
from proxy.freshness.decision import Serve, decide
from proxy.origin.protocol import ObjectRef
from proxy.store import reservation
from proxy.store.eviction.prefetched import Prefetched, Staging
from proxy.store.index.changes import OriginReport
from proxy.store.index.space import disk_cost
from proxy.store.model.description import Description
from proxy.store.model.entry import Entry

_ATTEMPTS = 3


class NoRoomError(S3Error):
    def __init__(self) -> None:
        super().__init__(507, "InsufficientStorage", "The object does not fit in the cache.")


class PrefetchOptions(NamedTuple):
    bucket: Bucket
    latest: bool
    blob_threshold: int
    width: int  # how many objects may be requested from the origin at once
    pace: Pace
    staging: Staging | None = None  # for a job that follows readers


class PrefetchItem(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """A key to fetch, with what a listing has told of it."""

    key: str
    size: int | None = None
    entry_id: int = 0  # the copy that `state` describes
    state: CopyState = CopyState.UNDECIDED

    @staticmethod
    def of(merged: MergedKey) -> "PrefetchItem":
        size = merged.listed.attributes.size if merged.listed else None
        return PrefetchItem(
            merged.key, size, merged.cached.id if merged.cached else 0, merged.state
        )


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
        self, context: ReadContext, validator: Validator, retries: int, options: PrefetchOptions
    ) -> None:
        self.prefetched = options.staging or Prefetched()
        self._context = context
        self._store, self._flights, self._fills = context
        self._validator = validator
        self._retries = retries
        self._options = options
        self._now = self._store.volume.shared.now
        self._began_at = self._now()
        self._slots = asyncio.Semaphore(options.width)
        self._pace = options.pace
        self._outlast = options.bucket.retry_policy.outlast

    def has(self, merged: MergedKey) -> bool:
        """Whether the listing alone shows that there is nothing to do.

        The entry is left as it is: a listing has no headers to bring it up to date with.
        """
        cached = merged.cached
        return cached is not None and cached.is_whole and merged.state is CopyState.SAME

    def has_copy(self, item: PrefetchItem) -> bool:
        try:
            return self._look_up(self._request(item.key))[1] is not None
        except NotFoundError:
            return False

    def keep(self, entry_id: int, key: str = "", stored: int = 0) -> None:
        """Evict none of this copy, which holds `stored` bytes, for the sake of another."""
        if self._options.staging:
            return  # it is held by name, and its read will count as its use
        volume = self._store.volume
        is_pinned = volume.pins.covers(ObjectRef(self._options.bucket.name, key))
        self.prefetched.add(entry_id, 0 if is_pinned else disk_cost(stored))
        volume.recency.touch_for_job(entry_id)

    async def preview(self, item: PrefetchItem) -> Fetched:
        """What `fetch` would do."""
        return await self._outlast(partial(self._preview, item))

    async def _preview(self, item: PrefetchItem) -> Fetched:
        request, entry = self._look_up(self._request(item.key))
        async with self._slots:
            if entry and await self._is_current(entry, request, item, record=False):
                return _lacking(entry)
            size = item.size
            if size is None:
                found = await request.bucket.origin.head(request.ref, fresh=request.fresh)
                size = found.attributes.size
        return Fetched(Need.REFRESH if entry else Need.FETCH, size, size)

    async def fetch(
        self, item: PrefetchItem, is_wanted: Callable[[], bool] = lambda: True
    ) -> Fetched:
        """Returns once the object is in the index. Raises `S3Error`.

        Nothing is fetched if the object is no longer wanted when its turn comes.
        """
        for _ in range(_ATTEMPTS):
            try:
                async with self._slots:
                    await self._pace.step()
                    if not is_wanted():
                        return Fetched(Need.NOTHING, 0, 0)
                    fetched, storing = await self._outlast(partial(self._attempt, item))
                # The next download need not wait for the disk.
                if storing and not await asyncio.shield(storing):
                    raise self._refusal(item)
                if self._options.staging and fetched.need is Need.NOTHING:
                    await self._require_still_cached(item)
            except ObjectChangedError as error:
                if isinstance(error, VersionGoneError) and self._options.bucket.is_frozen(item.key):
                    raise
                continue
            return fetched
        raise ObjectChangedError

    async def _require_still_cached(self, item: PrefetchItem) -> None:
        """An eviction may have chosen this copy just before its name was held, and commit later.

        Transactions take turns, so that one is over once an empty change has been made.
        """
        await self._store.change(lambda _: None, urgent=False)
        if not self.has_copy(item):
            raise ObjectChangedError

    async def _attempt(self, item: PrefetchItem) -> tuple[Fetched, Awaitable[Entry | None] | None]:
        request = self._request(item.key)
        lookup = self._store.catalog.lookup
        stale = None
        while True:
            request, entry = self._look_up(request)
            ref = request.ref
            if entry and not (stale and stale.id == entry.id):
                if await self._is_current(entry, request, item, record=True):
                    self.keep(entry.id, item.key, entry.stored)
                    fetched = _lacking(entry)
                    await self._complete(entry, request)
                    return fetched, None
                stale = entry
            elif not await self._flights.join(ref):
                async with self._flights.lead(ref):
                    if (entry := lookup(ref)) and not (stale and stale.id == entry.id):
                        continue
                    report, stream = await self._open(request, item)
                    size = report.description.size
                    fetched = Fetched(Need.REFRESH if stale else Need.FETCH, size, size)
                    if stream and size <= SMALL_BYTES:
                        return fetched, await self._download_small(report, stream)
                    entry = await self._insert(report, stream, item)
                await self._complete(entry, request, is_coming=stream is not None)
                return fetched, None

    async def _is_current(
        self, entry: Entry, request: ReadRequest, item: PrefetchItem, *, record: bool
    ) -> bool:
        if request.frozen:
            return self._store.volume.validity.holds_frozen(entry, request.bucket, request.frozen)
        state = item.state if item.entry_id == entry.id else CopyState.UNDECIDED
        is_trusted = self._validator.trusts(entry, request)
        if state is CopyState.DIFFERS:
            return is_trusted and not request.fresh
        if is_trusted or state is CopyState.SAME:
            return True
        check = await self._validator.check(entry, request, read_ahead=False)
        found = check.found()
        if found is None:
            assert isinstance(check.answer, NotFoundError)
            self._validator.note_deletion(entry, request)
            raise check.answer.with_traceback(None)
        if record:
            return await self._validator.judge(entry, request, check) is not None
        properties, same_source = request.bucket.properties, entry.source == request.bucket.source
        ours, theirs = entry.facts.attributes, found.attributes
        return isinstance(decide(ours, theirs, properties, same_source=same_source), Serve)

    async def _open(
        self, request: ReadRequest, item: PrefetchItem
    ) -> tuple[OriginReport, ResumableDownload | None]:
        """What the object is, and its download unless it is to come as ranges."""
        ref, bucket, sent_at = request.ref, request.bucket, self._now()

        def report_of(description: Description) -> OriginReport:
            return request.report(description, sent_at)

        if item.size is not None and item.size >= self._options.blob_threshold:
            description = Description.of(await bucket.origin.head(ref, fresh=request.fresh))
            if self._is_blob(description):
                return report_of(description), None
        download = await bucket.origin.get(ref, fresh=request.fresh)
        description = Description.of(download.info)
        if self._is_blob(description):
            download.close()
            return report_of(description), None
        return report_of(description), ResumableDownload(
            self._remote(request, description), download.span, download
        )

    async def _download_small(
        self, report: OriginReport, stream: ResumableDownload
    ) -> Awaitable[Entry | None]:
        """Download a small object, and leave it to be stored with others."""
        with closing(stream):
            content = await stream.read_all()
        stream.remote.verify(content)
        storing = self._store.insert(
            report,
            content,
            urgent=False,
            prefetched=self.prefetched,
            gives_way=self._pace.has_readers() and not self._pace.is_urgent,
        )
        return self._flights.store_later(report.ref, storing)

    async def _insert(
        self, report: OriginReport, stream: ResumableDownload | None, item: PrefetchItem
    ) -> Entry:
        blocks = range(-(-report.description.size // self._store.volume.settings.block_size))
        entry = None
        try:
            entry = await self._store.insert(report, blocks, prefetched=self.prefetched)
        finally:
            if stream and entry is None:
                stream.close()
        if entry is None:
            raise self._refusal(item)
        if stream:
            self._fills.start(entry, blocks, stream, self.prefetched)
        return entry

    async def _complete(
        self, entry: Entry, request: ReadRequest, *, is_coming: bool = False
    ) -> None:
        """`is_coming` says that one fill has just begun on all of it."""
        if entry.stored == entry.size:
            return
        completion = Completion(self._context, entry, self._remote(request, entry), self.prefetched)
        try:
            await completion.fill()
        except reservation.NoRoomError:
            self._store.catalog.refresh(entry)
            if entry.gone:
                raise ObjectChangedError from None
            if not entry.stored:
                await self._store.remove(entry)
            raise NoRoomError from None
        finally:
            self.prefetched.promised.pop(entry.id, None)
        self._require_whole(entry)
        if not is_coming:
            await completion.verify()

    def _require_whole(self, entry: Entry) -> None:
        self._store.catalog.refresh(entry)
        if entry.gone or entry.stored < entry.size:
            raise ObjectChangedError

    def _refusal(self, item: PrefetchItem) -> S3Error:
        """Why the store did not take an object."""
        if self._store.health.degraded:
            return DiskError("it has not recovered yet")
        if self.has_copy(item):
            return ObjectChangedError()  # a later request stored its copy first
        return NoRoomError()

    def _is_blob(self, description: Description) -> bool:
        least = max(self._options.blob_threshold, self._store.volume.settings.block_size + 1)
        return description.size >= least and description.facts.pin is not None

    def _request(self, key: str) -> ReadRequest:
        bucket = self._options.bucket
        ref = ObjectRef(bucket.name, key)
        # A following job lasts an epoch, and `max_age` must count from near each object's read.
        asked_at = self._now() if self._options.staging else self._began_at
        return ReadRequest.of(ref, bucket, None, self._options.latest, asked_at)

    def _look_up(self, request: ReadRequest) -> tuple[ReadRequest, Entry | None]:
        if request.frozen:
            return frozen.locate(self._store, request)[:2]
        return request, self._store.catalog.lookup(request.ref)

    def _remote(self, request: ReadRequest, description: Description) -> RemoteVersion:
        return RemoteVersion(
            request, description.facts, self._retries, eager=self._is_blob(description)
        )


def _lacking(entry: Entry) -> Fetched:
    missing = entry.size - entry.stored
    return Fetched(Need.FETCH if missing else Need.NOTHING, entry.size, missing)
