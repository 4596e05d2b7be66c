"""One run of a job: working through its objects, and keeping count."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from contextlib import ExitStack, aclosing
from typing import NamedTuple, Protocol, TypeVar

from proxy.cache.cache import Cache
from proxy.cache.prefetch.pace import Pace
from proxy.cache.tasks import Tasks
from proxy.errors import S3Error
from proxy.jobs.disk_budget import DiskBudget
from proxy.jobs.follow.seat import Seat
from proxy.jobs.record import Failure, Following, Record
from proxy.jobs.selection import Named, Selection
from proxy.jobs.spec import JobSpec
from proxy.jobs.spool import Batches, Spool
from proxy.store.maintenance import removal

log = logging.getLogger(__name__)

KEPT_FAILURES = 10_000
_MAX_REASON_LENGTH = 500


class Keyed(Protocol):
    @property
    def key(self) -> str: ...


T = TypeVar("T")
K = TypeVar("K", bound=Keyed)


class Client(NamedTuple):
    """Whoever asked for the job."""

    # Raises `RequestError` for a bucket and key that they may not use.
    require: Callable[[str, str], None]
    # For a dry run, takes each line of its answer, as fast as they read.
    tell: Callable[[dict[str, object]], Awaitable[None]] | None = None


class Run:
    def __init__(
        self, cache: Cache, spec: JobSpec, selection: Selection, record: Record, client: Client
    ) -> None:
        self.cache = cache
        self.spec = spec
        self.selection = selection
        self.record = record
        self.client = client
        self.now = cache.store.volume.shared.now
        self.pace = Pace(cache.store.volume.recency)
        self.unsaved_failures: list[Failure] = []
        self.keeps_failures = True
        self._files = ExitStack()
        if isinstance(selection, Named):
            record.total = selection.total
            if selection.key_list:
                self._files.callback(selection.key_list.close)
        self.seat: Seat | None = None

    def follow(self) -> None:
        """Begin to see reads, before the client is told of the job. Raises `RequestError`."""
        self.seat = Seat.take(self.cache.store.volume, self.spec.bucket)
        self._files.callback(self.seat.close)
        self.record.follow = Following()

    def spool(self, item: type[T]) -> Spool[T]:
        store = self.cache.store
        spool = Spool(store.volume.directory.jobs, item, DiskBudget(store))
        self._files.callback(spool.close)
        return spool

    def close(self) -> None:
        """Give back the room of the job's temporary files."""
        self._files.close()

    async def each(
        self, batches: Batches[K], act: Callable[[K], Awaitable[None]], width: int
    ) -> None:
        """Act on `width` items at a time. An item's failure is noted, and the rest go on."""
        slots, tasks = asyncio.Semaphore(width), Tasks()
        broken_off = None
        try:
            try:
                async with aclosing(batches):
                    async for batch in batches:
                        for item in batch:
                            await slots.acquire()
                            tasks.start(self._attempt(item, act, slots))
                            await asyncio.sleep(0)  # lets reads run between items
            except S3Error as error:
                broken_off = error
            await tasks.finish()
        finally:
            await tasks.cancel()
        if broken_off:
            raise broken_off

    async def attempt(self, item: K, act: Callable[[K], Awaitable[None]]) -> None:
        """Act on one item, if the client may. A failure is noted as that item's alone."""
        try:
            self.client.require(self.spec.bucket, item.key)
            await act(item)
        except Exception as error:
            await self._fail(item.key, explain(error))

    def skip(self, count: int = 1) -> None:
        self.record.selected += count
        self.record.skipped += count

    async def did(self, action: str, bucket: str, key: str, size: int) -> None:
        self.record.selected += 1
        self.record.done += 1
        self.record.bytes += size
        await self._tell(action, bucket, key, size)

    async def pruned(self, action: str, bucket: str, key: str, size: int | None) -> None:
        self.record.pruned += 1
        await self._tell(action, bucket, key, size)

    async def prune(self, bucket: str, keys: Sequence[str], gone_at: int) -> None:
        """Drop the cached copies of objects that a request sent at `gone_at` found gone."""
        store, dry_run = self.cache.store, self.spec.dry_run
        freed = await removal.drop(store, bucket, keys, gone_at=gone_at, dry_run=dry_run)
        for key, size in freed.items():
            await self.pruned("prune", bucket, key, size)

    def warn(self, warning: str) -> None:
        if warning not in self.record.warnings:
            log.warning("job %s: %s", self.record.id, warning)
            self.record.warnings.append(warning)

    async def _attempt(
        self, item: K, act: Callable[[K], Awaitable[None]], slots: asyncio.Semaphore
    ) -> None:
        try:
            await self.attempt(item, act)
        finally:
            slots.release()

    async def _fail(self, key: str, reason: str) -> None:
        self.record.selected += 1
        self.record.failed += 1
        if self.keeps_failures and self.record.failed <= KEPT_FAILURES:
            self.unsaved_failures.append(Failure(key, reason))
        await self._tell("fail", self.spec.bucket, key, None, reason=reason)

    async def _tell(
        self, action: str, bucket: str, key: str, size: int | None, **more: str
    ) -> None:
        if tell := self.client.tell:
            await tell({"action": action, "bucket": bucket, "key": key, "size": size, **more})


def explain(error: BaseException) -> str:
    reason = str(error)
    if not isinstance(error, S3Error):
        log.error("a job met an unexpected failure", exc_info=error)
        reason = f"InternalError: {type(error).__name__}. The server's log has more."
    return reason[:_MAX_REASON_LENGTH].encode(errors="replace").decode()
