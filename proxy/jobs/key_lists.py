"""Uploaded lists of keys, each kept on disk until a job takes it, on whichever worker."""

import asyncio
import contextlib
import os
import re
import secrets
import time
from collections.abc import AsyncIterable, AsyncIterator
from pathlib import Path

import msgspec

from proxy.jobs.spec import InvalidJobError, check_key
from proxy.jobs.spool import BATCH, Batches
from proxy.origin.protocol import MAX_KEY_BYTES
from proxy.origin.ranges import Span
from proxy.store.disk.files import BlockFile

_ID = re.compile(r"[0-9a-f]{32}-([0-9]{1,18})")  # it ends in the count of keys
_UNCLAIMED_SECONDS = 3600
_SLICE_BYTES = 2**13
_MAX_LINE_BYTES = 6 * MAX_KEY_BYTES + 8  # with every byte escaped
_decode_key = msgspec.json.Decoder(str).decode


class KeyList:
    def __init__(self, file: BlockFile, count: int) -> None:
        self.count = count
        self._file = file

    async def batches(self) -> Batches[str]:
        async for lines in _lines(self._chunks()):
            yield [_decode_key(line) for line in lines]

    async def _chunks(self) -> AsyncIterator[bytes]:
        offset = 0
        while chunk := await asyncio.to_thread(self._file.read, Span(offset, offset + 2**16)):
            offset += len(chunk)
            yield chunk


class KeyLists:
    """Its methods raise `OSError`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    async def store(self, body: AsyncIterable[bytes]) -> tuple[str, int]:
        """The list's id and length. It has no id, and so no use, until all of it has come."""
        draft = self._folder / secrets.token_hex(16)
        file = await asyncio.to_thread(self._create, draft)

        async def written() -> AsyncIterator[bytes]:
            offset = 0
            async for chunk in body:
                await asyncio.to_thread(file.write, offset, chunk)
                offset += len(chunk)
                yield chunk

        try:
            count = 0
            async for lines in _lines(written()):
                for line in lines:
                    count += 1
                    _check(line, count)
            name = f"{draft.name}-{count}"
            await asyncio.to_thread(draft.rename, self._folder / name)
        finally:
            await asyncio.to_thread(draft.unlink, missing_ok=True)
        return name, count

    async def take(self, name: str) -> KeyList:
        if match := _ID.fullmatch(name):
            with contextlib.suppress(FileNotFoundError):
                return KeyList(await asyncio.to_thread(self._claim, name), int(match[1]))
        raise InvalidJobError("There is no such key list. Each can be used once, within an hour.")

    def _create(self, path: Path) -> BlockFile:
        self._folder.mkdir(mode=0o700, exist_ok=True)
        for old in self._folder.iterdir():
            with contextlib.suppress(FileNotFoundError):
                if old.stat().st_mtime < time.time() - _UNCLAIMED_SECONDS:
                    old.unlink()
        return BlockFile(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))

    def _claim(self, name: str) -> BlockFile:
        file = BlockFile(os.open(self._folder / name, os.O_RDONLY))
        (self._folder / name).unlink()
        return file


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
