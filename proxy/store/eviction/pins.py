"""The pinned prefixes: user data, in a durable file apart from the index."""

import json
from typing import NamedTuple

import msgspec

from proxy.errors import StartError
from proxy.origin.protocol import ObjectRef
from proxy.store.disk.durable_file import DurableFile
from proxy.store.snapshots.registry import Snapshots


class Pin(NamedTuple):
    bucket: str
    prefix: str


class _Document(msgspec.Struct):
    pins: dict[str, tuple[str, ...]]  # prefixes by bucket


class PinFile:
    """Made before the workers fork. After that, change it only under the index's lock."""

    def __init__(self, file: DurableFile, snapshots: Snapshots | None = None) -> None:
        self.file = file
        self._snapshots = snapshots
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
        prefixes = self._current().get(ref.bucket, ())
        if self._snapshots and self._snapshots.all():
            prefixes += self._snapshots.pinned_prefixes(ref.bucket)
        return bool(ref.key) and ref.key.startswith(prefixes)

    def in_force(self) -> set[Pin]:
        """With the prefixes of pinned snapshots."""
        snapshots = self._snapshots.all().values() if self._snapshots else ()
        pinned = [each.info for each in snapshots if each.is_pinned]
        return {*self.all(), *(Pin(i.bucket, prefix) for i in pinned for prefix in i.prefixes)}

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
