"""Bucket properties set at run time: user data, in a durable file apart from the index."""

import asyncio
import json
from collections.abc import Callable, Mapping

from proxy.config.settings import PropertyValues
from proxy.errors import DiskError, StartError
from proxy.freshness.properties import parse_properties
from proxy.store.shared import locks
from proxy.store.shared.memory import Cell
from proxy.store.volume import Volume


class PropertyFile:
    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._file = volume.properties
        self._lock = asyncio.Lock()
        self._edition = 0
        self._buckets: Mapping[str, PropertyValues] = {}
        try:
            self.buckets()
        except ValueError as error:
            raise StartError(
                f"cannot read the bucket properties in {self._file.path}: {error}; "
                "mend the file, or delete it to reset them"
            ) from error

    def buckets(self) -> Mapping[str, PropertyValues]:
        if (edition := self._file.edition) != self._edition:
            self._buckets = _parse(self._file.read())
            self._edition = edition
        return self._buckets

    async def edit(self, bucket: str, edit: Callable[[PropertyValues], PropertyValues]) -> None:
        """Raises `DiskError`."""
        async with self._lock, self._volume.locks.holding(locks.PROPERTIES):
            buckets = dict(self.buckets())
            buckets[bucket] = edit(buckets.get(bucket, {}))
            buckets = {name: values for name, values in buckets.items() if values}
            content = json.dumps({"buckets": buckets}, indent=2, sort_keys=True).encode()
            try:
                await asyncio.to_thread(self._file.write, content)
            except OSError as error:
                raise DiskError(error) from error
            self._volume.shared.note_new_rules(Cell.PROPERTIES_GENERATION)

    async def restore(self) -> None:
        """Write the file again if it was deleted under us. Raises `OSError`."""
        if self._file.edition and await asyncio.to_thread(lambda: self._file.is_missing):
            async with self._lock, self._volume.locks.holding(locks.PROPERTIES):
                await asyncio.to_thread(self._file.restore)


def _parse(content: bytes) -> Mapping[str, PropertyValues]:
    try:
        buckets = json.loads(content)["buckets"].items()
        return {name: parse_properties(values) for name, values in buckets}
    except (KeyError, TypeError, AttributeError):
        raise ValueError("it is not a table of buckets") from None
