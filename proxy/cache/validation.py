"""Whether a cached copy may serve a read, asking the origin if need be."""

import asyncio
import contextlib

from proxy.cache.checks import Check, Checks
from proxy.cache.demand import Demand
from proxy.cache.discoveries import what_differs
from proxy.errors import DiskError, NotFoundError, S3Error
from proxy.freshness.decision import Missing, Refetch, Serve, decide, oldest_good_check
from proxy.store.cards import Card
from proxy.store.changes import Sighting
from proxy.store.description import Description
from proxy.store.doubts import BY_WRITE
from proxy.store.entry import Entry
from proxy.store.listing import Cached
from proxy.store.shared import Cell
from proxy.store.store import Store


class Validator:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._cells = store.volume.shared.cells
        self._checks = Checks(store.volume.shared, store.volume.locks)

    async def close(self) -> None:
        await self._checks.close()

    def is_settled(self, entry: Entry | Card | Cached, source: str) -> bool:
        """Whether a read that does not ask for validation may do without it."""
        return (
            entry.source == source
            and not entry.doubted
            and entry.checked_at > self._cells[Cell.TRUSTED_AFTER]
        )

    def trusts(self, entry: Entry | Card, demand: Demand) -> bool:
        """Whether what we have already heard from the origin is good enough for this read."""
        bucket = demand.bucket
        if demand.fresh and not entry.fresh:
            return False  # a cache between us and the origin may have answered from its copy
        if entry.checked_at >= demand.arrived_at:
            return entry.source == bucket.source
        oldest = oldest_good_check(
            bucket.properties, latest=demand.latest, arrived_at=demand.arrived_at
        )
        return entry.checked_at >= oldest and self.is_settled(entry, bucket.source)

    async def check(self, entry: Entry, demand: Demand, *, read_ahead: bool) -> Check:
        """Ask the origin and, while it answers, bring in the copy's first bytes from the disk."""
        answer = self._checks.ask(demand)
        if read_ahead and entry.body is None:
            await asyncio.sleep(0)  # the HEAD leaves first
            span = demand.span(entry.size)
            if span.length and entry.holds(span):
                with contextlib.suppress(DiskError):
                    await self._store.read(entry, span)
        return await answer

    async def judge(self, entry: Entry, demand: Demand, check: Check) -> Description | None:
        """Act on a check: the copy's up-to-date description, or None if it must be fetched again.

        Raises what the origin answered, if that was not the object.
        """
        ref, bucket = demand.ref, demand.bucket
        try:
            found = check.found()
        except S3Error:
            bucket.traffic.validated(bucket.name, "error")
            raise
        if entry.confirmation == (found, bucket) and self.is_settled(entry, bucket.source):
            bucket.traffic.validated(bucket.name, "same")
            return entry
        remote = found.attributes if found else None
        same_source = entry.source == bucket.source
        match decide(entry.facts.attributes, remote, bucket.properties, same_source=same_source):
            case Serve():
                assert found is not None
                bucket.traffic.validated(bucket.name, "same")
                description = Description.of(found)
                if self._is_news(entry, demand, description):
                    sighting = Sighting(ref, bucket.source, description, check.sent_at, fresh=True)
                    await self._store.confirm(entry, sighting)
                else:
                    entry.confirmation = found, bucket
                return description
            case Refetch(verdict):
                bucket.traffic.validated(bucket.name, verdict.reason)
                if remote and verdict.differs and _only_others_wrote(entry, demand):
                    what = what_differs(verdict, entry.facts.attributes, remote)
                    bucket.traffic.discovered(ref, entry.id, what)
                return None
            case Missing(drop):
                self.note_deletion(entry, demand)
                if drop:
                    await self._store.remove(entry)
                assert isinstance(check.answer, NotFoundError)
                raise check.answer.with_traceback(None)

    def note_deletion(self, entry: Entry, demand: Demand) -> None:
        traffic = demand.bucket.traffic
        traffic.validated(demand.bucket.name, "deleted")
        if _only_others_wrote(entry, demand):
            traffic.discovered(demand.ref, entry.id, None)

    def _is_news(self, entry: Entry, demand: Demand, description: Description) -> bool:
        """Whether a later read could gain from it. Most checks need no write to the index."""
        return (
            demand.bucket.properties.max_age > 0
            or not self.is_settled(entry, demand.bucket.source)
            or description.columns != entry.columns
        )


def _only_others_wrote(entry: Entry, demand: Demand) -> bool:
    """Whether neither a write through the proxy nor a new origin could explain a difference."""
    return entry.source == demand.bucket.source and entry.doubted != BY_WRITE
