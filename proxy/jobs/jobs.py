"""Starting, watching and stopping jobs. A job runs in the worker that was asked for it."""

import asyncio
import contextlib
import logging
import secrets
import time
from collections.abc import AsyncIterable, Callable, Iterator

import msgspec

from proxy.cache.cache import Cache
from proxy.cache.tasks import Tasks
from proxy.errors import DiskError, RequestError
from proxy.jobs.copy import CopyJob
from proxy.jobs.evict import evict
from proxy.jobs.job_store import JobFolder, JobStore
from proxy.jobs.key_lists import KeyLists
from proxy.jobs.prefetch import PrefetchJob
from proxy.jobs.record import Failure, Record, State
from proxy.jobs.run import Client, Run, explain
from proxy.jobs.selection import select
from proxy.jobs.spec import JobSpec
from proxy.jobs.spool import BATCH, Batches

log = logging.getLogger(__name__)

JOBS_ENDED = "jobs_ended"  # by kind and state

_MAX_RUNNING = 64  # in each worker
_SAVE_SECONDS = 0.1
_WATCH_SECONDS = 0.025
_STOP_SECONDS = 15.0

Require = Callable[[str, str], None]


class Jobs:
    """Its methods raise `RequestError` or `DiskError`."""

    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._directory = cache.store.volume.directory
        self._job_store = JobStore(self._directory.jobs)
        self._key_lists = KeyLists(self._directory.jobs / "key-lists")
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
        with _on_disk():
            job_folder = await asyncio.to_thread(self._job_store.open, run.record)
        if self._is_closing:
            job_folder.close()
            raise RequestError(503, "ServiceUnavailable", "The server is stopping.")
        self._supervisors.start(self._supervise(run, job_folder))
        return run.record

    async def preview(self, spec: JobSpec, require: Require) -> Batches[object]:
        """The lines of a dry run's answer."""
        lines: asyncio.Queue[dict[str, object]] = asyncio.Queue(BATCH)
        run = await self._prepare(spec, Client(require, lines.put))

        async def perform() -> None:
            await _perform(run)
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
        await self._supervisors.finish()

    def _make_folder(self) -> None:
        self._directory.mark()
        self._directory.jobs.mkdir(mode=0o700, exist_ok=True)

    async def _prepare(self, spec: JobSpec, client: Client) -> Run:
        with _on_disk():
            await asyncio.to_thread(self._make_folder)
            selection = await select(spec, self._key_lists, self._cache.buckets)
        job_id = f"{spec.kind}-{secrets.token_hex(5)}"
        record = Record(job_id, spec.kind, spec.summary(), time.time())
        return Run(self._cache, spec, selection, record, client)

    async def _supervise(self, run: Run, job_folder: JobFolder) -> None:
        """Run a job until it ends or is told to stop, saving its record as it goes."""
        record, work = run.record, asyncio.create_task(_perform(run))
        ending = None
        with contextlib.closing(job_folder):
            while not (await asyncio.wait([work], timeout=_SAVE_SECONDS))[0]:
                is_told_to_stop = await _save(run, job_folder)
                if not ending and (is_told_to_stop or self._is_closing):
                    ending = State.STOPPED if is_told_to_stop else State.INTERRUPTED
                    work.cancel()
            if ending and record.state is State.RUNNING:
                record.state, record.ended_at = ending, time.time()
            self._cache.buckets.traffic.tally.add((JOBS_ENDED, record.kind, record.state))
            await _save(run, job_folder)
        counts = record.done, record.skipped, record.failed
        log.info("job %s %s: %d done, %d skipped, %d failed", record.id, record.state, *counts)


async def _perform(run: Run) -> None:
    record = run.record
    try:
        if run.spec.kind == "evict":
            await evict(run)
        else:
            await (CopyJob if run.spec.writes else PrefetchJob)(run).perform()
    except Exception as error:
        record.error = explain(error)
    record.state = State.FAILED if record.failed or record.error else State.FINISHED
    record.ended_at = time.time()


async def _save(run: Run, job_folder: JobFolder) -> bool:
    """Returns whether the job has been told to stop."""
    record = msgspec.json.encode(run.record)
    failures, run.unsaved_failures = run.unsaved_failures, []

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
