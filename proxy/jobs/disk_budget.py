"""What jobs may keep on disk, and how it is counted against the cache's size.

A file is counted in one of two places. Records and stored key lists outlive their worker, so they
are measured, into `Cell.JOBS_SIZE`. Spools, and key lists that are being uploaded or read, end with
their worker, so they are charged to its cell of `job_bytes` before they are written.
"""

import asyncio
import contextlib
from collections.abc import Iterable
from pathlib import Path

from proxy.errors import RequestError
from proxy.store.shared.memory import Cell
from proxy.store.store import Store

DRAFT_PREFIX = "draft-"  # of a key list that is being uploaded

_LEAST_LIMIT = 2**20
_CHARGE_STEP = 2**16  # each step costs a transaction of the index


class NoRoomError(RequestError):
    def __init__(self, limit: int, *, is_too_large: bool) -> None:
        message = (
            f"Key lists and jobs' temporary files can take {limit:,} bytes in all, which is a "
            "quarter of cache.size or 1 MiB if that is more. "
        )
        if is_too_large:
            advice = "Select fewer keys at a time, or raise cache.size."
            super().__init__(413, "EntityTooLarge", message + advice)
        else:
            advice = "Try again when other jobs have ended, and other lists are used or expired."
            super().__init__(507, "InsufficientStorage", message + advice)


class DiskBudget:
    def __init__(self, store: Store) -> None:
        self.worker = store.worker
        self.key_lists = store.volume.directory.jobs / "key-lists"
        self.records_limit = max(store.volume.settings.size // 32, _LEAST_LIMIT)
        self.temporary_limit = max(store.volume.settings.size // 4, _LEAST_LIMIT)
        self._store = store
        self._shared = store.volume.shared

    def forget_charges(self) -> None:
        """For a worker that starts: its predecessor's temporary files ended with it."""
        self._shared.job_bytes[self.worker] = 0

    def add(self, size: int) -> None:
        self._shared.job_bytes[self.worker] += size

    async def take(self, size: int, limit: int) -> bool:
        """Charge `size`, unless key lists and temporary files would then be over `limit`."""
        stored = await asyncio.to_thread(_lasting_size, self.key_lists)
        if stored + sum(self._shared.job_bytes) + size > limit:
            return False
        self.add(size)
        return True

    async def measure(self) -> bool:
        """Count the records and the stored key lists again. Returns whether they have grown."""
        cells = self._shared.cells
        while True:
            before = cells[Cell.JOBS_SIZE]
            size = await asyncio.to_thread(_lasting_size, self._store.volume.directory.jobs)
            # Otherwise another measurement ended meanwhile, and may have seen later changes.
            if cells[Cell.JOBS_SIZE] in (before, size):
                cells[Cell.JOBS_SIZE] = size
                return size > before

    async def evict(self) -> None:
        """Make the objects give way to what has been counted."""
        await self._store.shrink()

    async def refresh(self) -> None:
        if await self.measure():
            await self.evict()


class Charge:
    """The room that one temporary file has."""

    def __init__(self, budget: DiskBudget) -> None:
        self._budget = budget
        self._size = 0

    async def grow_to(self, size: int, limit: int) -> None:
        """Raises `NoRoomError` if key lists and temporary files would be over `limit`."""
        more = size + -size % _CHARGE_STEP - self._size
        if more > 0:
            if not await self._budget.take(more, limit):
                raise NoRoomError(limit, is_too_large=self._size + more > limit)
            self._size += more
            await self._budget.evict()

    def set(self, size: int) -> None:
        """For a file that is on disk already, or is gone."""
        self._budget.add(size - self._size)
        self._size = size


def size_on_disk(paths: Iterable[Path]) -> int:
    total = 0
    for path in paths:
        with contextlib.suppress(FileNotFoundError):  # another worker has just removed it
            total += path.lstat().st_blocks * 512
    return total


def _lasting_size(folder: Path) -> int:
    total = 0
    with contextlib.suppress(OSError):  # there is none yet, or it has just been removed
        for path in folder.iterdir():
            if not path.name.startswith(DRAFT_PREFIX):
                total += size_on_disk([path]) + (_lasting_size(path) if path.is_dir() else 0)
    return total
