"""Jobs' records on disk, through which every worker sees every job. All of it blocks.

Each job has a folder, which its worker keeps locked. The kernel frees the lock when that worker
dies, so a record that says "running" in a folder that nobody holds is of an interrupted job.
"""

import contextlib
import fcntl
import itertools
import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path

import msgspec

from proxy.errors import RequestError
from proxy.jobs.disk_budget import size_on_disk
from proxy.jobs.record import Failure, Record, State

KEPT_JOBS = 200

_ID = re.compile(r"[a-z]+-[0-9a-f]{10}")
_RECORD = "record.json"
_FAILURES = "failures.jsonl"
_STOP = "stop"
_FAILURES_A_PAGE = 500


class NoSuchJobError(RequestError):
    def __init__(self, job_id: str) -> None:
        super().__init__(404, "NoSuchJob", f"There is no job {job_id!r}.")


class JobFolder:
    """The folder of a job that runs in this worker."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(mode=0o700)
        self._folder = folder
        self._saved = b""
        self._lock = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        fcntl.flock(self._lock, fcntl.LOCK_EX)

    def save(self, record: bytes, new_failures: Sequence[Failure] = ()) -> None:
        if new_failures:
            with open(self._folder / _FAILURES, "ab", opener=_private) as file:
                file.write(msgspec.json.Encoder().encode_lines(new_failures))
        if record != self._saved:
            draft = self._folder / f"{_RECORD}.new"
            with open(draft, "wb", opener=_private) as file:
                file.write(record)
            draft.replace(self._folder / _RECORD)
            self._saved = record

    def is_told_to_stop(self) -> bool:
        return os.path.exists(self._folder / _STOP)

    def close(self) -> None:
        os.close(self._lock)


class JobStore:
    def __init__(self, root: Path) -> None:
        self._root = root

    def open(self, record: Record) -> JobFolder:
        self._forget_the_oldest()
        job_folder = JobFolder(self._root / record.id)
        try:
            job_folder.save(msgspec.json.encode(record))
        except OSError:
            job_folder.close()
            raise
        return job_folder

    def read(self, job_id: str) -> Record:
        folder = self._folder(job_id)
        try:
            is_held = _is_held(folder)  # first, since a job saves its last record, then unlocks
            record = msgspec.json.decode((folder / _RECORD).read_bytes(), type=Record)
            if record.state is State.RUNNING and not is_held:
                record.state = State.INTERRUPTED
                record.ended_at = max((folder / _RECORD).stat().st_mtime, record.started_at)
        except (FileNotFoundError, msgspec.DecodeError):  # a power cut may leave it empty
            raise NoSuchJobError(job_id) from None
        return record

    def read_all(self) -> list[Record]:
        records = []
        for job_id in self._ids():
            with contextlib.suppress(NoSuchJobError):
                records.append(self.read(job_id))
        return sorted(records, key=lambda record: record.started_at, reverse=True)

    def failures(self, job_id: str, cursor: int) -> tuple[list[Failure], int | None]:
        """A page of them, from the one numbered `cursor`, and the cursor of the next page."""
        try:
            with open(self._folder(job_id) / _FAILURES, "rb") as file:
                lines = list(itertools.islice(file, cursor, cursor + _FAILURES_A_PAGE + 1))
        except FileNotFoundError:
            return [], None
        page = []
        for line in lines[:_FAILURES_A_PAGE]:
            with contextlib.suppress(msgspec.DecodeError):  # it is only half written
                page.append(msgspec.json.decode(line, type=Failure))
        return page, cursor + _FAILURES_A_PAGE if len(lines) > _FAILURES_A_PAGE else None

    def tell_to_stop(self, job_id: str) -> None:
        (self._folder(job_id) / _STOP).touch(0o600)

    def _folder(self, job_id: str) -> Path:
        if not _ID.fullmatch(job_id):
            raise NoSuchJobError(job_id)
        return self._root / job_id

    def _ids(self) -> list[str]:
        try:
            return list(filter(_ID.fullmatch, os.listdir(self._root)))
        except FileNotFoundError:
            return []

    def make_room(self, limit: int, wanted: int = 0) -> int:
        """Drop what ended jobs left until `wanted` more bytes fit in `limit`. Returns the room."""
        folders = self._oldest_first()
        records = {each: size_on_disk([each, each / _RECORD]) for each in folders}
        failures = {each: size_on_disk([each / _FAILURES]) for each in folders}
        records_size = sum(records.values())
        room = limit - records_size - sum(failures.values())
        # Records may not crowd out the newest failures, so they are sure of only half the limit.
        for folder in folders:
            if room < wanted and records_size > limit // 2 and _forget(folder):
                records_size -= records[folder]
                room += records[folder] + failures.pop(folder)
        for folder, size in failures.items():
            if room < wanted and size and _forget_failures(folder):
                room += size
        return max(room, 0)

    def _forget_the_oldest(self) -> None:
        for folder in self._oldest_first()[: 1 - KEPT_JOBS]:
            _forget(folder)

    def _oldest_first(self) -> list[Path]:
        changed_at = {}
        for folder in map(self._folder, self._ids()):
            with contextlib.suppress(FileNotFoundError):  # another worker has just removed it
                changed_at[folder] = folder.stat().st_mtime_ns
        return sorted(changed_at, key=changed_at.__getitem__)


def _forget(folder: Path) -> bool:
    """Returns False for a running job, which is left alone."""
    with contextlib.suppress(FileNotFoundError):
        if _is_held(folder):
            return False
        shutil.rmtree(folder)
    return True


def _forget_failures(folder: Path) -> bool:
    """Returns False for a running job, which is left alone."""
    with contextlib.suppress(FileNotFoundError):
        if _is_held(folder):
            return False
        # Unlinking it would change the folder's time, by which jobs are ordered.
        os.truncate(folder / _FAILURES, 0)
    return True


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def _is_held(folder: Path) -> bool:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    finally:
        os.close(descriptor)
    return False
