"""Uploaded lists of keys, each kept on disk until a job takes it, on whichever worker."""

import asyncio
import bisect
import contextlib
import os
import re
import secrets
import time
from collections.abc import AsyncIterable, AsyncIterator
from operator import itemgetter
from pathlib import Path

import msgspec

from proxy.jobs.disk_budget import DRAFT_PREFIX, Charge, DiskBudget, size_on_disk
from proxy.jobs.spec import InvalidJobError, check_key
from proxy.jobs.spool import BATCH, Batches
from proxy.origin.protocol import MAX_KEY_BYTES
from proxy.origin.ranges import Span
from proxy.store.disk.files import BlockFile

_ID = re.compile(r"[0-9a-f]{32}-([0-9]{1,18})")  # it ends in the count of keys
_UNCLAIMED_SECONDS = 3600
_SLICE_BYTES = 2**13
_CHUNK_BYTES = 2**16  # longer than any line
_MARK_BYTES = 2**21
_MAX_LINE_BYTES = 6 * MAX_KEY_BYTES + 8  # with every byte escaped
_decode_key = msgspec.json.Decoder(str).decode


class KeyList:
    def __init__(self, file: BlockFile, count: int, charge: Charge) -> None:
        self.count = count
        self._file: BlockFile | None = file
        self._charge = charge
        self._marks = [(0, 0)]  # the numbers and offsets of a few keys, where reading can begin

    def close(self) -> None:
        self._file = None
        self._charge.set(0)

    async def batches(self, start: int = 0) -> Batches[str]:
        """The keys from the one numbered `start`."""
        position, offset = self._marks[bisect.bisect(self._marks, start, key=itemgetter(0)) - 1]
        while self._file and (
            chunk := await asyncio.to_thread(self._file.read, Span(offset, offset + _CHUNK_BYTES))
        ):
            if len(chunk) == _CHUNK_BYTES:
                chunk = chunk[: chunk.rindex(b"\n") + 1]
            lines = list(filter(bytes.strip, chunk.split(b"\n")))
            for first in range(max(start - position, 0), len(lines), BATCH):
                yield [_decode_key(line) for line in lines[first : first + BATCH]]
                await asyncio.sleep(0)
            position, offset = position + len(lines), offset + len(chunk)
            if offset >= self._marks[-1][1] + _MARK_BYTES:
                self._marks.append((position, offset))


class KeyLists:
    """Its methods raise `OSError` or `RequestError`."""

    def __init__(self, folder: Path, budget: DiskBudget) -> None:
        self._folder = folder
        self._budget = budget
        self._draft_prefix = f"{DRAFT_PREFIX}{budget.worker}-"

    async def store(self, body: AsyncIterable[bytes]) -> tuple[str, int]:
        """The list's id and length. It has no id, and so no use, until all of it has come."""
        token, charge = secrets.token_hex(16), Charge(self._budget)
        draft = self._folder / f"{self._draft_prefix}{token}"
        file = await asyncio.to_thread(self._create, draft)

        async def written(file: BlockFile) -> AsyncIterator[bytes]:
            offset = 0
            async for chunk in body:
                await charge.grow_to(offset + len(chunk), self._budget.temporary_limit)
                await asyncio.to_thread(file.write, offset, chunk)
                offset += len(chunk)
                yield chunk

        try:
            await charge.grow_to(1, self._budget.temporary_limit)  # an empty list has a name too
            count = 0
            async for lines in _lines(written(file)):
                for line in lines:
                    count += 1
                    _check(line, count)
            name = f"{token}-{count}"
            await asyncio.to_thread(draft.rename, self._folder / name)
            await self._budget.measure()
        finally:
            charge.set(0)
            await asyncio.to_thread(_discard, draft)
        return name, count

    async def take(self, name: str) -> KeyList:
        """The caller closes it."""
        if match := _ID.fullmatch(name):
            with contextlib.suppress(FileNotFoundError):
                file = await asyncio.to_thread(self._claim, name)
                await self._budget.measure()
                charge = Charge(self._budget)
                charge.set(os.fstat(file.fd).st_blocks * 512)
                return KeyList(file, int(match[1]), charge)
        raise InvalidJobError("There is no such key list. Each can be used once, within an hour.")

    def discard_drafts(self) -> None:
        """For a worker that starts: remove the uploads that its predecessor left unfinished."""
        for draft in self._folder.glob(f"{self._draft_prefix}*"):
            draft.unlink(missing_ok=True)

    def expire(self) -> None:
        """Remove the old lists, and any that are over a limit which has been lowered. It blocks."""
        stored_at = {}
        for path in self._folder.glob("*"):
            with contextlib.suppress(FileNotFoundError):
                stored_at[path] = path.stat().st_mtime
        room = self._budget.temporary_limit
        for path in sorted(stored_at, key=stored_at.__getitem__, reverse=True):
            size = 0 if path.name.startswith(DRAFT_PREFIX) else size_on_disk([path])
            if size > room or stored_at[path] < time.time() - _UNCLAIMED_SECONDS:
                path.unlink(missing_ok=True)
            else:
                room -= size

    def _create(self, path: Path) -> BlockFile:
        self._folder.mkdir(mode=0o700, exist_ok=True)
        self.expire()
        return BlockFile(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))

    def _claim(self, name: str) -> BlockFile:
        file = BlockFile(os.open(self._folder / name, os.O_RDONLY))
        (self._folder / name).unlink()
        return file


def _discard(draft: Path) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.truncate(draft, 0)  # a traceback may keep the file open for a while
        draft.unlink()


def _check(line: bytes, number: int) -> None:
    try:
        check_key(_decode_key(line))
    except (msgspec.DecodeError, UnicodeError):
        raise InvalidJobError(f"Key {number} of the list is not a JSON string.") from None


async def _lines(chunks: AsyncIterable[bytes]) -> Batches[bytes]:
    """The lines that are not blank. Other tasks may run after each batch."""
    rest = b""
    async for chunk in chunks:
        for offset in range(0, len(chunk), _SLICE_BYTES):
            *lines, rest = (rest + chunk[offset : offset + _SLICE_BYTES]).split(b"\n")
            if len(rest) > _MAX_LINE_BYTES:
                raise InvalidJobError("A line of the key list is too long to be a key.")
            for start in range(0, len(lines), BATCH):
                yield [line for line in lines[start : start + BATCH] if line.strip()]
                await asyncio.sleep(0)
    if rest.strip():
        yield [rest]
