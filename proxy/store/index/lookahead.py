"""Making a look-up on a thread first, so that the event loop finds its pages in memory.

The thread's result is thrown away. So are its failures, since the loop repeats the look-up and
reports them then.
"""

import asyncio
import contextlib
from collections import deque

from proxy.origin.protocol import ObjectRef
from proxy.store.disk.health import DISK_FAILURES
from proxy.store.disk.threads import DiskThreads
from proxy.store.index.catalog import select_row
from proxy.store.index.writer import Connection
from proxy.store.small.records import MAX_RECORD_BYTES
from proxy.store.volume import Volume

# These are separate from the threads that read blocks, so no look-up queues behind a long read.
_THREADS = 16


class Lookahead:
    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._threads = DiskThreads(_THREADS, "lookahead")
        self._idle: deque[Connection] = deque()

    async def page_in_row(self, ref: ObjectRef) -> None:
        """Bring the object's row, and the inode of its file, into memory."""
        await self._threads.run(self._read_row, ref)

    async def page_in_record(self, ref: ObjectRef) -> None:
        """Bring the small-object record, and all of the object's bytes, into memory."""
        await self._threads.run(self._read_record, ref)

    def sweep(self) -> None:
        """Close the connections that are not in use: each holds descriptors and memory."""
        with contextlib.suppress(IndexError):
            while True:
                self._idle.pop().close()

    async def close(self) -> None:
        self._threads.stop()
        await asyncio.to_thread(self._threads.join)
        self.sweep()

    def _read_row(self, ref: ObjectRef) -> None:
        try:
            connection = self._idle.pop()
        except IndexError:
            connection = Connection(self._volume)
        with contextlib.suppress(*DISK_FAILURES):
            db = connection.get()
            if row := select_row(connection, ref, self._volume.directory.waits):
                self._volume.files.open(row[0])
            db.execute("PRAGMA shrink_memory")  # or each would grow a cache of its own
        self._idle.append(connection)

    def _read_record(self, ref: ObjectRef) -> None:
        with contextlib.suppress(BlockingIOError):
            if record := self._volume.records.find(ref, bytearray(MAX_RECORD_BYTES), flags=0):
                self._volume.files.read_whole(record.id, record.size, flags=0)
