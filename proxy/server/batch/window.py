"""A batch's entries in order, with the later ones fetched while the first is awaited."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Self

from proxy.cache.reading.read import Read
from proxy.errors import S3Error
from proxy.server.ais.errors import naming
from proxy.server.batch.request import Batch
from proxy.server.batch.source import Content, Missing, Source
from proxy.server.batch.warm import WarmReads
from proxy.store.small.records import MAX_OBJECT_BYTES

# Sizes are unknown until the origin answers, so a batch starts with few fetches, and each small
# answer allows more. Large objects are split into concurrent parts anyway.
_FIRST_FETCHES = 16
MAX_FETCHES = 64
_OPEN_READ_BYTES = 2**21  # what a large entry counts as, for the buffers of its download
_HEADER_BYTES = 512
# About half a millisecond of warm entries, after which other connections get a turn.
SLICE_BYTES = 2**18

# None stands for an entry that is to be fetched only when its turn comes.
_Slot = Content | asyncio.Task[Content] | None


class Window:
    """Use it in a `with`, which ends the fetches and closes the reads that were never taken."""

    def __init__(
        self, batch: Batch, warm: WarmReads, source: Source, room: Callable[[], int]
    ) -> None:
        """No entry is begun while `room()` bytes wait, nor while as many may be on their way."""
        self.room = room
        self.taken = 0
        self._batch = batch
        self._warm = warm
        self._source = source
        self._slots: deque[_Slot] = deque()  # of the entries from `taken` on
        self._held = 0
        self._fetches = 0
        self._most_fetches = _FIRST_FETCHES
        self._looks_ahead = True
        self._progress = asyncio.Event()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop_looking_ahead()

    async def take(self) -> list[Content]:
        """The next entries, at least one. Only the last can be a `Read`. Raises `S3Error`."""
        if self.taken:
            await asyncio.sleep(0)
        slots = self._slots
        has_more = self._begin_slice()
        while isinstance(slots[0], asyncio.Task) and not slots[0].done():
            self._progress.clear()
            await (asyncio.sleep(0) if has_more else self._progress.wait())
            has_more = self._begin_slice()
        contents: list[Content] = []
        length = 0
        while slots and length < SLICE_BYTES:
            slot = slots[0]
            if type(slot) is bytearray:  # most warm entries, which are spared the tests below
                contents.append(slot)
                length += len(slot) + _HEADER_BYTES
                slots.popleft()
                continue
            if slot is None or isinstance(slot, asyncio.Task):
                if contents and not (slot and slot.done() and not slot.exception()):
                    break
                slot = await self._settle(slot)
            slots.popleft()
            contents.append(slot)
            length += _weight(slot)
        self._held -= length
        self.taken += len(contents)
        return contents

    def _begin_slice(self) -> bool:
        """Begin some more entries. Returns whether there is room for others after them."""
        slots, batch, read_warm = self._slots, self._batch, self._warm.read
        entries, refs, snapshot, latest = batch.entries, batch.refs, batch.snapshot, batch.latest
        full, room = self._held + SLICE_BYTES, self.room() if self._looks_ahead else 0
        most_fetches = min(self._most_fetches, max(room // MAX_OBJECT_BYTES, 1))
        for index in range(self.taken + len(slots), len(entries)):
            if (self._held >= room or self._fetches >= most_fetches) and slots:
                break
            if self._held >= full:
                return True
            body = None if latest else read_warm(entries[index], refs[index], snapshot)
            if body is None:
                self._fetches += 1
                task = asyncio.create_task(self._fetch(index))
                task.add_done_callback(self._ended)
                slots.append(task)
            else:
                self._held += len(body) + _HEADER_BYTES
                slots.append(body)
        return False

    async def _fetch(self, index: int) -> Content:
        content = await self._source.fetch(index)
        self._held += _weight(content)
        if not isinstance(content, Read):
            self._most_fetches = min(self._most_fetches + 3, MAX_FETCHES)
        return content

    def _ended(self, task: asyncio.Task[Content]) -> None:
        self._fetches -= 1
        self._progress.set()
        if not task.cancelled():
            task.exception()  # it is reported in the entry's turn, if that ever comes

    async def _settle(self, task: asyncio.Task[Content] | None) -> Content:
        """The first entry's content. It waits only if that must be fetched now."""
        try:
            if task and not _met_a_limit(task):
                return task.result()
            if task:
                # The later entries may hold the very room that this one lacked.
                await asyncio.gather(*self._stop_looking_ahead(), return_exceptions=True)
            return await self._fetch(self.taken)
        except S3Error as error:
            key = self._batch.entries[self.taken].objname
            raise naming(error, self._batch.url(self.taken), key) from error

    def _stop_looking_ahead(self) -> list[asyncio.Task[Content]]:
        """Give up all but what is in memory already. Returns the tasks that are ending."""
        self._looks_ahead = False
        slots, cancelled = list(self._slots), []
        for place, slot in enumerate(slots):
            if not isinstance(slot, asyncio.Task):
                continue
            if slot.cancel():
                cancelled.append(slot)
            elif not (slot.cancelled() or slot.exception()):
                if not isinstance(content := slot.result(), Read):
                    continue
                content.close()
                self._held -= _OPEN_READ_BYTES
            slots[place] = None
        self._slots.clear()
        self._slots.extend(slots)
        return cancelled


def _weight(content: Content) -> int:
    if isinstance(content, Read):
        return _OPEN_READ_BYTES
    return _HEADER_BYTES + (0 if isinstance(content, Missing) else len(content))


def _met_a_limit(task: asyncio.Task[Content]) -> bool:
    error = task.exception()
    return isinstance(error, S3Error) and error.code == "SlowDown"
