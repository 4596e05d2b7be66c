"""The pinned prefixes: user data, in a durable file apart from the index."""

import json
from typing import NamedTuple

import msgspec

from proxy.errors import StartError
from proxy.origin.protocol import ObjectRef
from proxy.store.disk.durable_file import DurableFile


class Pin(NamedTuple):
    bucket: str
    prefix: str


class _Document(msgspec.Struct):
    pins: dict[str, tuple[str, ...]]  # prefixes by bucket


class PinFile:
    """Made before the workers fork. After that, change it only under the index's lock."""

    def __init__(self, file: DurableFile) -> None:
        self.file = file
        self._parsed: tuple[int, dict[str, tuple[str, ...]]] = 0, {}  # with its edition
        try:
            self._current()
        except (ValueError, msgspec.DecodeError) as error:
            raise StartError(
                f"cannot read the pins in {file.path}: {error}; "
                "mend the file, or delete it to unpin everything"
            ) from error

    def all(self) -> list[Pin]:
        by_bucket = self._current().items()
        return sorted(Pin(bucket, prefix) for bucket, prefixes in by_bucket for prefix in prefixes)

    def covers(self, ref: ObjectRef) -> bool:
        """A draft, which has no key yet, is never pinned."""
        return bool(ref.key) and ref.key.startswith(self._current().get(ref.bucket, ()))

    def write(self, pins: set[Pin]) -> None:
        prefixes: dict[str, tuple[str, ...]] = {}
        for bucket, prefix in sorted(pins):
            prefixes[bucket] = (*prefixes.get(bucket, ()), prefix)
        self.file.write(json.dumps({"pins": prefixes}, indent=2).encode())

    def _current(self) -> dict[str, tuple[str, ...]]:
        parsed = self._parsed
        if parsed[0] != (edition := self.file.edition):
            prefixes = msgspec.json.decode(self.file.read(), type=_Document).pins
            parsed = self._parsed = edition, prefixes
        return parsed[1]
