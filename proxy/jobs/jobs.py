"""Starting, watching and stopping jobs. A job runs in the worker that was asked for it."""

import asyncio
import bisect
import contextlib
import itertools
import logging
import secrets
import time
from collections.abc import AsyncIterable, Callable, Iterator
from functools import partial

import msgspec

from proxy.cache.cache import Cache
from proxy.cache.tasks import Tasks
from proxy.errors import DiskError, RequestError
from proxy.jobs.copy import CopyJob
from proxy.jobs.disk_budget import DiskBudget
from proxy.jobs.evict import evict
from proxy.jobs.follow.job import FollowJob
from proxy.jobs.follow.seat import free_abandoned_seats
from proxy.jobs.job_store import JobFolder, JobStore
from proxy.jobs.key_lists import KeyLists
from proxy.jobs.prefetch import PrefetchJob
from proxy.jobs.record import Failure, Record, State
from proxy.jobs.run import Client, Run, explain
from proxy.jobs.selection import select
from proxy.jobs.spec import JobSpec
from proxy.jobs.spool import BATCH, Batches
from proxy.origin.retry_policy import as_job

log = logging.getLogger(__name__)

JOBS_ENDED = "jobs_ended"  # by kind and state

_MAX_RUNNING = 64  # in each worker
_SAVE_SECONDS = 0.1
_WATCH_SECONDS = 0.025
_STOP_SECONDS = 15.0
_TIDY_SECONDS = 60.0
_BLOCK_BYTES = 4096  # the least that a file or a folder takes

Require = Callable[[str, str], None]


class Jobs:
    """Its methods raise `RequestError` or `DiskError`."""

    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._directory = cache.store.volume.directory
        self._job_store = JobStore(self._directory.jobs)
        self._budget = DiskBudget(cache.store)
        self._key_lists = KeyLists(self._budget.key_lists, self._budget)
        self._growing = asyncio.Lock()  # so that two jobs do not count on the same room
        self._budget.forget_charges()
        cache.store.volume.followers.join(cache.store.worker)
        free_abandoned_seats(cache.store.volume)
        with contextlib.suppress(OSError):
            self._key_lists.discard_drafts()
        self._tidying = Tasks()
        self._tidying.start(self._tidy())
        self._supervisors = Tasks()
        self._is_closing = False
        cache.background.push_async_callback(self._interrupt)

    async def store_keys(self, body: AsyncIterable[bytes]) -> tuple[str, int]:
        with _on_disk():
            await asyncio.to_thread(self._make_folder)
            return await self._key_lists.store(body)

    async def start(self, spec: JobSpec, require: Require) -> Record:
        """`require` raises for a bucket and key that the job may not touch."""
        if len(self._supervisors) >= _MAX_RUNNING:
            raise RequestError(503, "SlowDown", "Too many jobs are running. Wait, or stop one.")
        run = await self._prepare(spec, Client(require))
        with contextlib.ExitStack() as unless_started, _on_disk():
            unless_started.callback(run.close)
            if spec.follow:
                run.follow()
            async with self._growing:
                await self._make_room(len(msgspec.json.encode(run.record)) + 2 * _BLOCK_BYTES)
                job_folder = await asyncio.to_thread(self._job_store.open, run.record)
            if self._is_closing:
                job_folder.close()
                raise RequestError(503, "ServiceUnavailable", "The server is stopping.")
            unless_started.pop_all()
        self._supervisors.start(self._supervise(run, job_folder))
        return run.record

    async def preview(self, spec: JobSpec, require: Require) -> Batches[object]:
        """The lines of a dry run's answer."""
        lines: asyncio.Queue[dict[str, object]] = asyncio.Queue(BATCH)
        run = await self._prepare(spec, Client(require, lines.put))

        async def perform() -> None:
            await as_job(partial(_perform, run))
            await lines.put({"summary": run.record})

        work = asyncio.create_task(perform())
        try:
            yield []  # the answer begins, though the first line may be long in coming
            while True:
                batch = [await lines.get(), *(lines.get_nowait() for _ in range(lines.qsize()))]
                yield list(batch)
                if "summary" in batch[-1]:
                    return
        finally:
            work.cancel()
            work.add_done_callback(lambda _: run.close())
            await asyncio.wait([work])

    async def show(self, job_id: str, wait: float = 0) -> Record:
        """The job once it has ended, or as it is after `wait` seconds."""
        deadline = time.monotonic() + wait
        while True:
            with _on_disk():
                record = await asyncio.to_thread(self._job_store.read, job_id)
            if record.state is not State.RUNNING or time.monotonic() >= deadline:
                return record
            await asyncio.sleep(_WATCH_SECONDS)

    async def show_all(self) -> list[Record]:
        with _on_disk():
            return await asyncio.to_thread(self._job_store.read_all)

    async def failures(self, job_id: str, cursor: int) -> tuple[list[Failure], int | None]:
        with _on_disk():
            return await asyncio.to_thread(self._job_store.failures, job_id, cursor)

    async def stop(self, job_id: str) -> Record:
        with _on_disk():
            await asyncio.to_thread(self._job_store.tell_to_stop, job_id)
        return await self.show(job_id, _STOP_SECONDS)

    async def _interrupt(self) -> None:
        self._is_closing = True
        await self._tidying.cancel()
        await self._supervisors.finish()

    async def _tidy(self) -> None:
        """Expire key lists though none is uploaded, and keep to a size that has been lowered."""
        while True:
            with contextlib.suppress(OSError):
                await asyncio.to_thread(self._key_lists.expire)
                await self._make_room(0)
            await self._budget.refresh()
            await asyncio.sleep(_TIDY_SECONDS)

    async def _make_room(self, wanted: int) -> int:
        limit = self._budget.records_limit
        return await asyncio.to_thread(self._job_store.make_room, limit, wanted)

    async def _save(self, run: Run, job_folder: JobFolder) -> bool:
        """Returns whether the job has been told to stop."""
        failures, run.unsaved_failures = run.unsaved_failures, []
        if not failures:
            return await _save(run, job_folder, [])
        async with self._growing:
            is_told_to_stop = await _save(run, job_folder, await self._that_fit(run, failures))
        await self._budget.refresh()
        return is_told_to_stop

    async def _that_fit(self, run: Run, failures: list[Failure]) -> list[Failure]:
        ends = list(itertools.accumulate(len(msgspec.json.encode(each)) + 1 for each in failures))
        try:
            room = await self._make_room(ends[-1] + _BLOCK_BYTES) - _BLOCK_BYTES
        except OSError:
            return []
        if room < ends[-1]:
            run.keeps_failures, run.unsaved_failures = False, []
            limit = self._budget.records_limit
            run.warn(f"Not every failure is listed: jobs' records can take {limit:,} bytes in all.")
        return failures[: bisect.bisect_right(ends, room)]

    def _make_folder(self) -> None:
        self._directory.mark()
        self._directory.jobs.mkdir(mode=0o700, exist_ok=True)

    async def _prepare(self, spec: JobSpec, client: Client) -> Run:
        if spec.snapshot:
            self._cache.views.only(spec.bucket, spec.snapshot)  # so that a wrong name fails at once
        with _on_disk():
            await asyncio.to_thread(self._make_folder)
            selection = await select(spec, self._key_lists, self._cache.buckets)
        job_id = f"{spec.kind}-{secrets.token_hex(5)}"
        record = Record(job_id, spec.kind, spec.summary(), time.time())
        return Run(self._cache, spec, selection, record, client)

    async def _supervise(self, run: Run, job_folder: JobFolder) -> None:
        """Run a job until it ends or is told to stop, saving its record as it goes."""
        record, work = run.record, asyncio.create_task(as_job(partial(_perform, run)))
        ending = None
        with contextlib.closing(job_folder), contextlib.closing(run):
            while not (await asyncio.wait([work], timeout=_SAVE_SECONDS))[0]:
                is_told_to_stop = await self._save(run, job_folder)
                if not ending and (is_told_to_stop or self._is_closing):
                    ending = State.STOPPED if is_told_to_stop else State.INTERRUPTED
                    work.cancel()
            if ending and record.state is State.RUNNING:
                record.state, record.ended_at = ending, time.time()
            self._cache.buckets.traffic.tally.add((JOBS_ENDED, record.kind, record.state))
            run.close()  # before anyone can see that the job has ended
            await self._save(run, job_folder)
        await self._budget.refresh()
        counts = record.done, record.skipped, record.failed
        log.info("job %s %s: %d done, %d skipped, %d failed", record.id, record.state, *counts)


async def _perform(run: Run) -> None:
    record = run.record
    try:
        if run.spec.kind == "evict":
            await evict(run)
        elif run.spec.follow:
            await FollowJob(run).perform()
        else:
            await (CopyJob if run.spec.writes else PrefetchJob)(run).perform()
    except Exception as error:
        record.error = explain(error)
    if record.state is State.RUNNING:
        record.state = State.FAILED if record.failed or record.error else State.FINISHED
    record.ended_at = time.time()


async def _save(run: Run, job_folder: JobFolder, failures: list[Failure]) -> bool:
    """Returns whether the job has been told to stop."""
    record = msgspec.json.encode(run.record)

    def save() -> bool:
        with contextlib.suppress(OSError):  # the job goes on, and the next save may work
            job_folder.save(record, failures)
        return job_folder.is_told_to_stop()

    return await asyncio.to_thread(save)


@contextlib.contextmanager
def _on_disk() -> Iterator[None]:
    try:
        yield
    except ConnectionError:
        raise  # the client's doing
    except OSError as error:
        raise DiskError(error) from error
