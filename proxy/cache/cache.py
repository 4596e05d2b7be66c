"""The read path: look up, validate, and serve the copy or fetch the object."""

import asyncio
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, suppress
from typing import NamedTuple

from proxy.cache.buckets.buckets import Buckets
from proxy.cache.download.fills import Fills
from proxy.cache.download.passthrough import Passthrough
from proxy.cache.download.resumable import RemoteVersion, ResumableDownload
from proxy.cache.download.single_flight import SingleFlight
from proxy.cache.outcome import Outcome
from proxy.cache.prefetch.prefetch import Prefetch, PrefetchOptions
from proxy.cache.read_request import ReadRequest
from proxy.cache.reading import frozen
from proxy.cache.reading.body import EntryBody, HeldBody, ReadContext
from proxy.cache.reading.cold import ColdGet
from proxy.cache.reading.ranged import RangedReads
from proxy.cache.reading.read import Read
from proxy.cache.snapshots.errors import VersionGoneError
from proxy.cache.snapshots.relay import refuse_keys
from proxy.cache.snapshots.views import Views
from proxy.cache.validation.listings import Listings
from proxy.cache.validation.rechecks import Rechecks
from proxy.cache.validation.shared_heads import Check
from proxy.cache.validation.validator import Validator
from proxy.cache.writes import PendingWrite, writing
from proxy.errors import NotFoundError, ObjectChangedError, OriginError
from proxy.origin.protocol import ObjectRef
from proxy.origin.ranges import ByteRange, Span
from proxy.store.model.description import Description, tells_of_archive
from proxy.store.model.entry import Entry
from proxy.store.shared.followers import WHOLE
from proxy.store.small.records import SmallRecord
from proxy.store.store import Store

# After this many changes under one read, it is served by one GET that is not cached.
_RESTARTS = 3
# A refusal that the copy could give at once waits no longer than this for a silent origin.
_RECHECK_SECONDS = 5.0


class _Copy(NamedTuple):
    """An entry that this read may be served from."""

    entry: Entry
    description: Description
    outcome: Outcome


class _Search:
    """What one read has learnt so far. It outlives the entries that come and go meanwhile."""

    def __init__(self, request: ReadRequest, *, wants_body: bool) -> None:
        self.request = request
        self.wants_body = wants_body
        self.check: Check | None = None
        self.stale: Entry | None = None  # the copy that was last found out of date


class Cache:
    def __init__(self, store: Store, buckets: Buckets, retries: int) -> None:
        self.store = store
        self.buckets = buckets
        self.views = Views(buckets, store.volume.snapshots)
        self.change_log = buckets.traffic.change_log
        # Work that no client waits for, such as jobs, registers here to end before the cache does.
        self.background = AsyncExitStack()
        self._retries = retries
        self._now = store.volume.shared.now
        self._validity = store.volume.validity
        self._policy = store.volume.policy
        self._followers = store.volume.followers
        self._validator = Validator(store)
        self._flights = SingleFlight(store.volume.locks)
        self._context = ReadContext(store, self._flights, Fills(store))
        self._ranged = RangedReads(self._context)
        self._rechecks = Rechecks(store.volume.shared)
        self.listings = Listings(store, buckets, self._validate)

    async def close(self) -> None:
        await self.background.aclose()
        await self._validator.close()
        await self._flights.close()
        await self._context.fills.close()

    def plain_hit(self, ref: ObjectRef, *, whole: bool = True, snapshot: str = "") -> Entry | None:
        """The entry, if a read without `latest` may use it and no block needs hashing again.

        A hit on one that is not `whole` must be told to `note_partial_hit`. Raises `S3Error`.
        """
        bucket, catalog = self.views.get(ref.bucket, snapshot), self.store.catalog
        if catalog.may_wait(ref):
            return None
        if bucket.snapshot and (request := self._request(ref, snapshot=snapshot)).frozen:
            _, entry, serves = frozen.locate(self.store, request, in_passing=True)
            serves &= not bucket.properties.checksum_warm_get
        else:
            entry = None if bucket.always_checks else catalog.lookup(ref, in_passing=True)
            serves = entry is not None and self._validity.allows_plain_hit(entry, bucket)
        return entry if entry and serves and not (whole and entry.stored != entry.size) else None

    def plain_record(self, ref: ObjectRef, snapshot: str = "") -> SmallRecord | None:
        """The same with no query, for a small object that is not hot. Raises if it would wait."""
        bucket, catalog = self.views.get(ref.bucket, snapshot), self.store.catalog
        if bucket.snapshot and bucket.snapshot.covers(ref.key):
            record = None if bucket.properties.checksum_warm_get else catalog.small_record(ref)
            if record is None or record.source != bucket.source:
                return None
            serves = bucket.snapshot.is_held_by(ref.key, record.id, record.size, record.etag)
            return record if serves else None
        record = None if bucket.always_checks else catalog.small_record(ref)
        return record if record and self._validity.allows_plain_hit(record, bucket) else None

    def note_partial_hit(self, entry: Entry, span: Span, snapshot: str = "") -> None:
        """A range of stored blocks earns its object credit, and may call for read-ahead."""
        self._ranged.book_hit(entry, span)
        self._ranged.read_ahead(entry, span, self._remote(entry, snapshot))

    def finish_hit(self, entry: Entry, span: Span, sent: int, snapshot: str = "") -> Read:
        """The rest of a plain hit, whose bytes before `sent` have gone out."""
        body = EntryBody(self._context, entry, span, self._remote(entry, snapshot), sent=sent)
        return Read(entry, Outcome.HIT, Span(sent, span.stop), body)

    async def head(
        self, ref: ObjectRef, *, latest: bool = False, snapshot: str = ""
    ) -> tuple[Description, Outcome]:
        request = self._request(ref, latest=latest, snapshot=snapshot)
        search = _Search(request, wants_body=False)
        await self._flights.wait_until_stored(ref)
        if copy := await self._find(search):
            is_unchecked = copy.outcome is Outcome.HIT and not request.frozen
            if not (is_unchecked and tells_of_archive(copy.description)):
                return copy.description, copy.outcome
        if search.stale and search.check and (found := search.check.found()):
            await self.store.supersede(search.stale)
            return Description.of(found), Outcome.REFRESHED
        found = await request.bucket.origin.head(ref, fresh=request.fresh)
        return Description.of(found), Outcome.MISS

    async def get(
        self,
        ref: ObjectRef,
        byte_range: ByteRange | None = None,
        *,
        latest: bool = False,
        wanted: Callable[[Description], bool] = lambda _: True,
        snapshot: str = "",
    ) -> Read:
        """Begin a read. No byte is fetched for a copy that turns out not to be `wanted`.

        `snapshot` names one to read through, in place of any that the bucket's property names.
        """
        request = self._request(ref, byte_range, latest=latest, snapshot=snapshot)
        if not self._followers.taken[0]:
            return await self._get(request, wanted)
        length = WHOLE
        try:
            read = await self._get(request, wanted)
            if read.span.length < read.description.size:
                length = read.span.length
            return read
        finally:
            # Not sooner, since a following job lets go of an object that has been read.
            self._followers.note_read(ref, length)

    async def _get(self, request: ReadRequest, wanted: Callable[[Description], bool]) -> Read:
        for _ in range(_RESTARTS):
            search = _Search(request, wants_body=True)
            try:
                read = await self._open(search)
                return await self._start(read, search.request, wanted)
            except ObjectChangedError as error:
                if request.frozen and isinstance(error, VersionGoneError):
                    raise
        return await self._start(await self._cold(request, keep=False), request, wanted)

    async def recheck(self, ref: ObjectRef, request: Hashable, snapshot: str = "") -> None:
        """Validate a copy that would refuse this request, and drop it if it is out of date.

        The copy stays as it is if the key has been checked too often, or the origin cannot say.
        """
        if self.views.get(ref.bucket, snapshot).is_frozen(ref.key):
            return
        if ref.version_id in ("", "null") and self._rechecks.allows(ref, request):
            with suppress(OriginError, TimeoutError):
                async with asyncio.timeout(_RECHECK_SECONDS):
                    await self.head(ref, latest=True)
            self._rechecks.spend(ref, request)

    def prefetch(self, options: PrefetchOptions) -> Prefetch:
        """Begin one job's fetching. For freshness, each of its objects is asked for now."""
        return Prefetch(self._context, self._validator, self._retries, options)

    def writing(
        self,
        bucket: str,
        keys: Sequence[str],
        *,
        payload_length: int | None = None,
        snapshot: str = "",
    ) -> AbstractAsyncContextManager[PendingWrite]:
        """Enter before a change is sent to the origin, and leave before it is acknowledged.

        The empty key stands for the whole bucket. `payload_length` is for the PUT of one key,
        whose payload `cache_on_write` may keep. Raises `SnapshotError` for a frozen key.
        """
        refuse_keys(self.views.get(bucket, snapshot).snapshot, keys)
        return writing(self.store, self.buckets.get(bucket), keys, payload_length)

    def _request(
        self,
        ref: ObjectRef,
        byte_range: ByteRange | None = None,
        *,
        latest: bool = False,
        snapshot: str = "",
    ) -> ReadRequest:
        bucket = self.views.get(ref.bucket, snapshot, latest=latest)
        return ReadRequest.of(ref, bucket, byte_range, latest, self._now())

    async def _validate(self, ref: ObjectRef) -> None:
        """Check a doubted copy now, as a plain read would if the bucket had no snapshot."""
        request = ReadRequest(ref, self.buckets.get(ref.bucket), None, False, self._now())
        if not await self._find(search := _Search(request, wants_body=False)) and search.stale:
            await self.store.supersede(search.stale)

    def _remote(self, entry: Entry, snapshot: str) -> RemoteVersion:
        request = self._request(entry.ref, snapshot=snapshot)._replace(ref=entry.ref)
        return RemoteVersion(request, entry.facts, self._retries)

    async def _find(self, search: _Search) -> _Copy | None:
        request = search.request
        if self.store.catalog.may_wait(request.ref):
            await self.store.lookahead.page_in_row(request.ref)
        if request.frozen:
            search.request, entry, serves = frozen.locate(self.store, request)
            search.stale = None if serves else entry
            return _Copy(entry, entry, Outcome.HIT) if entry and serves else None
        while entry := self.store.catalog.lookup(request.ref):
            if self._validator.trusts(entry, request):
                asked = request.fresh and entry.checked_at >= request.arrived_at
                return _Copy(entry, entry, Outcome.VALIDATED if asked else Outcome.HIT)
            if search.check is None or search.check.sent_at < entry.checked_at:
                search.check = await self._validator.check(
                    entry, request, read_ahead=search.wants_body
                )
                continue  # the entry may have been replaced while we waited
            if description := await self._validator.judge(entry, request, search.check):
                return _Copy(entry, description, Outcome.VALIDATED)
            search.stale = entry
            break
        return None

    async def _open(self, search: _Search) -> Read:
        while not (copy := await self._find(search)):
            request = search.request
            part = None if search.stale else request.byte_range
            if part and self._policy.still_refuses(request.ref, part.start):
                return await self._cold(request, keep=False)  # the exact range, not whole blocks
            if await self._flights.join(request.ref):
                if self.store.catalog.lookup(request.ref):
                    continue
                # It could not be cached. Leading in turn would only make each reader wait.
                return await self._cold(request, keep=False)
            async with self._flights.lead(request.ref):
                entry = self.store.catalog.lookup(request.ref)
                if entry is None or (search.stale and entry.id == search.stale.id):
                    if request.byte_range is None:
                        return await self._cold(request, keep=True, stale=search.stale)
                    return await self._cold_range(request, request.byte_range, search.stale)
        return self._warm(search.request, copy, refreshed=search.stale is not None)

    async def _cold(self, request: ReadRequest, *, keep: bool, stale: Entry | None = None) -> Read:
        try:
            read = await ColdGet(self._context, request, self._retries).run(keep=keep)
        except NotFoundError:
            if stale and request.bucket.properties.synchronize:
                await self.store.supersede(stale)
            raise
        if stale:
            read.outcome = Outcome.REFRESHED
        return read

    async def _cold_range(
        self, request: ReadRequest, byte_range: ByteRange, stale: Entry | None
    ) -> Read:
        if not (stale or self._ranged.may_round_out_cold(request.ref, byte_range)):
            return await self._cold(request, keep=False)
        read = await self._cold(request, keep=True, stale=stale)
        entry = self.store.catalog.lookup(request.ref)
        self._ranged.book_cold(entry.id if entry else request.ref, request, read.description.size)
        return read

    def _warm(self, request: ReadRequest, copy: _Copy, *, refreshed: bool) -> Read:
        entry, description, outcome = copy
        span = request.span(entry.size)
        self._policy.on_read(entry.id, span.start)
        if refreshed:
            outcome = Outcome.REFRESHED
        if entry.body is not None and not request.bucket.properties.checksum_warm_get:
            return Read(description, outcome, span, HeldBody(entry.body, span))
        remote = RemoteVersion(request, description.facts, self._retries)
        is_partial = request.byte_range is not None and entry.stored != entry.size
        if is_partial and not self._ranged.may_round_out(entry, span):
            return Read(
                description, Outcome.BYPASS, span, Passthrough(ResumableDownload(remote, span))
            )
        body = EntryBody(self._context, entry, span, remote)
        return Read(description, outcome, span, body)

    async def _start(
        self, read: Read, request: ReadRequest, wanted: Callable[[Description], bool]
    ) -> Read:
        try:
            if read.span.length and wanted(read.description):
                await read.start()
                if request.byte_range is not None:
                    self._read_ahead(request, read.span)
        except BaseException:
            read.close()
            raise
        return read

    def _read_ahead(self, request: ReadRequest, span: Span) -> None:
        entry = self.store.catalog.lookup(request.ref)
        if entry and entry.stored != entry.size and entry.source == request.bucket.source:
            if request.frozen and not self._validity.holds_frozen(
                entry, request.bucket, request.frozen
            ):
                return
            self._ranged.read_ahead(entry, span, RemoteVersion(request, entry.facts, self._retries))
