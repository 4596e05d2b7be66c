"""The pinned prefixes: user data, in a durable file apart from the index."""

import json
from pathlib import Path
from typing import NamedTuple

import msgspec

from proxy.counters import shared_integers
from proxy.errors import StartError
from proxy.origin.protocol import ObjectRef
from proxy.store.directory import write_durably


class Pin(NamedTuple):
    bucket: str
    prefix: str


class _Document(msgspec.Struct):
    pins: dict[str, tuple[str, ...]]  # prefixes by bucket


class PinFile:
    """Made before the workers fork. After that, use it only under the index's lock."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._edits = shared_integers(1)
        self._edits_seen = 0
        self._prefixes: dict[str, tuple[str, ...]] = {}
        try:
            self._read()
        except OSError as error:
            raise StartError(f"{error}; mend the file, or delete it to unpin everything") from error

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
        write_durably(self.path, json.dumps({"pins": prefixes}, indent=2).encode())
        self._prefixes = prefixes
        self._edits_seen = self._edits[0] = self._edits[0] + 1

    def _current(self) -> dict[str, tuple[str, ...]]:
        if self._edits_seen != self._edits[0]:
            self._read()
            self._edits_seen = self._edits[0]
        return self._prefixes

    def _read(self) -> None:
        try:
            self._prefixes = msgspec.json.decode(self.path.read_bytes(), type=_Document).pins
        except FileNotFoundError:
            return
        except (OSError, ValueError, msgspec.DecodeError) as error:
            raise OSError(f"cannot read the pins in {self.path}: {error}") from error
