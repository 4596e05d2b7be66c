"""Whether a cached copy may serve a read, asking the origin if need be."""

import asyncio
import contextlib

from proxy.cache.buckets.buckets import Bucket
from proxy.cache.buckets.change_log import what_differs
from proxy.cache.read_request import ReadRequest
from proxy.cache.validation.shared_heads import Check, SharedHeads
from proxy.errors import DiskError, NotFoundError, S3Error
from proxy.freshness.decision import Missing, Refetch, Serve, decide
from proxy.store.index.changes import OriginReport
from proxy.store.model.description import Description
from proxy.store.model.entry import Entry
from proxy.store.model.write_fence import BY_WRITE
from proxy.store.store import Store
from proxy.store.validity import Copy


class Validator:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._validity = store.volume.validity
        self._checks = SharedHeads(store.volume.shared, store.volume.locks)

    async def close(self) -> None:
        await self._checks.close()

    def is_settled(self, entry: Copy, bucket: Bucket) -> bool:
        return self._validity.is_settled(entry, bucket)

    def trusts(self, entry: Copy, request: ReadRequest) -> bool:
        """Whether the copy may serve this read with no check."""
        bucket, arrived_at = request.bucket, request.arrived_at
        return self._validity.trusts(entry, bucket, arrived_at, latest=request.latest)

    async def check(self, entry: Entry, request: ReadRequest, *, read_ahead: bool) -> Check:
        """Ask the origin and, while it answers, bring in the copy's first bytes from the disk."""
        answer = self._checks.ask(request)
        if read_ahead and entry.body is None:
            await asyncio.sleep(0)  # the HEAD leaves first
            span = request.span(entry.size)
            if span.length and entry.holds(span):
                with contextlib.suppress(DiskError):
                    await self._store.read(entry, span)
        return await answer

    async def judge(self, entry: Entry, request: ReadRequest, check: Check) -> Description | None:
        """Act on a check: the copy's up-to-date description, or None if it must be fetched again.

        Raises what the origin answered, if that was not the object.
        """
        ref, bucket = request.ref, request.bucket
        try:
            found = check.found()
        except S3Error:
            bucket.traffic.validated(bucket.name, "error")
            raise
        if entry.confirmation == (found, bucket) and self.is_settled(entry, bucket):
            bucket.traffic.validated(bucket.name, "same")
            return entry
        remote = found.attributes if found else None
        same_source = entry.source == bucket.source
        match decide(entry.facts.attributes, remote, bucket.properties, same_source=same_source):
            case Serve():
                assert found is not None
                bucket.traffic.validated(bucket.name, "same")
                description = Description.of(found)
                if self._is_worth_recording(entry, request, description):
                    report = OriginReport(
                        ref, bucket.source, description, check.sent_at, fresh=True
                    )
                    await self._store.confirm(entry, report)
                else:
                    entry.confirmation = found, bucket
                return description
            case Refetch(verdict):
                bucket.traffic.validated(bucket.name, verdict.reason)
                if remote and verdict.differs and _only_others_wrote(entry, request):
                    what = what_differs(verdict, entry.facts.attributes, remote)
                    bucket.traffic.note_change(ref, entry.id, what)
                return None
            case Missing(drop):
                self.note_deletion(entry, request)
                if drop:
                    await self._store.supersede(entry)
                assert isinstance(check.answer, NotFoundError)
                raise check.answer.with_traceback(None)

    def note_deletion(self, entry: Entry, request: ReadRequest) -> None:
        traffic = request.bucket.traffic
        traffic.validated(request.bucket.name, "deleted")
        if _only_others_wrote(entry, request):
            traffic.note_change(request.ref, entry.id, None)

    def _is_worth_recording(
        self, entry: Entry, request: ReadRequest, description: Description
    ) -> bool:
        """Whether a later read could gain from this check. Most need no write to the index."""
        return (
            request.bucket.properties.max_age > 0
            or not self.is_settled(entry, request.bucket)
            or description.columns != entry.columns
        )


def _only_others_wrote(entry: Entry, request: ReadRequest) -> bool:
    """Whether neither a write through the proxy nor a new origin could explain a difference."""
    return entry.source == request.bucket.source and entry.doubted != BY_WRITE
