"""Locks between workers: byte ranges of an empty file, which the kernel frees when a worker dies.

They belong to the process, so they do not keep two tasks of one worker apart.
"""

import asyncio
import fcntl
import os
import threading
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import NamedTuple

import xxhash

from proxy.origin.protocol import ObjectRef

# How often to look again at what another worker is doing.
POLL_SECONDS = 0.002

_NAMES_START = 2**60
_CHECKS_START = 2**61
_BLOCKS_START = 2**62
_BLOCK_BITS = 27  # S3's largest object, in blocks of 1 MiB
_ENTRY_BITS = 34


class Region(NamedTuple):
    start: int
    length: int = 1


INDEX = Region(0)
PROPERTIES = Region(1)
FOLLOWERS = Region(16)


def name_region(ref: ObjectRef) -> Region:
    return Region(_NAMES_START + _name_offset(ref))


def check_region(ref: ObjectRef) -> Region:
    return Region(_CHECKS_START + _name_offset(ref))


def _name_offset(ref: ObjectRef) -> int:
    return xxhash.xxh3_64_intdigest("/".join(ref).encode()) % _NAMES_START


def block_region(entry_id: int, blocks: range) -> Region:
    first = _BLOCKS_START + (entry_id % 2**_ENTRY_BITS << _BLOCK_BITS)
    return Region(first + blocks.start, len(blocks))


class Locks:
    def __init__(self, *, are_shared: bool = True) -> None:
        """A lone worker would be granted every lock, so it need not ask the kernel for them."""
        self.are_shared = are_shared
        self._file = os.memfd_create("warmget-locks")
        self._index_among_threads = threading.Lock()

    def close(self) -> None:
        os.close(self._file)

    def take(self, region: Region) -> bool:
        """Lock the region, unless another worker holds any of it."""
        try:
            self._lock(fcntl.LOCK_EX | fcntl.LOCK_NB, region)
        except (BlockingIOError, PermissionError):
            return False
        return True

    def release(self, region: Region) -> None:
        self._lock(fcntl.LOCK_UN, region)

    @asynccontextmanager
    async def holding(self, region: Region) -> AsyncIterator[None]:
        while not self.take(region):  # noqa: ASYNC110 (no event crosses processes)
            await asyncio.sleep(POLL_SECONDS)
        try:
            yield
        finally:
            self.release(region)

    @contextmanager
    def holding_briefly(self, region: Region) -> Iterator[None]:
        """Block until the region is free. It is for a few writes to shared memory, with no wait."""
        while not self.take(region):
            os.sched_yield()
        try:
            yield
        finally:
            self.release(region)

    @contextmanager
    def holding_index(self) -> Iterator[None]:
        """Block the calling thread until it may write. SQLite's own wait sleeps far too long."""
        with self._index_among_threads:
            self._lock(fcntl.LOCK_EX, INDEX)
            try:
                yield
            finally:
                self.release(INDEX)

    def _lock(self, command: int, region: Region) -> None:
        if self.are_shared:
            fcntl.lockf(self._file, command, region.length, region.start)
