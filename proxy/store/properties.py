"""Bucket properties set at run time: user data, in a durable file apart from the index."""

import asyncio
import json
from collections.abc import Callable, Mapping

from proxy.config.settings import PropertyValues
from proxy.errors import DiskError, StartError
from proxy.freshness.properties import parse_properties
from proxy.store import locks
from proxy.store.directory import write_durably
from proxy.store.shared import Cell
from proxy.store.volume import Volume


class PropertyFile:
    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._path = volume.directory.properties
        self._cells = volume.shared.cells
        self._turn = asyncio.Lock()
        self._epoch = self._cells[Cell.PROPERTIES_EPOCH]
        self._buckets: Mapping[str, PropertyValues] = {}
        try:
            self._read()
        except (OSError, ValueError) as error:
            raise StartError(
                f"cannot read the bucket properties in {self._path}: {error}; "
                "mend the file, or delete it to reset them"
            ) from error

    def buckets(self) -> Mapping[str, PropertyValues]:
        """Raises `DiskError` rather than answer with what another worker has since changed."""
        epoch = self._cells[Cell.PROPERTIES_EPOCH]
        if epoch != self._epoch:
            try:
                self._read()
            except (OSError, ValueError) as error:
                raise DiskError(error) from error
            self._epoch = epoch
        return self._buckets

    async def edit(self, bucket: str, edit: Callable[[PropertyValues], PropertyValues]) -> None:
        async with self._turn, self._volume.locks.holding(locks.PROPERTIES):
            buckets = dict(self.buckets())
            buckets[bucket] = edit(buckets.get(bucket, {}))
            buckets = {name: values for name, values in buckets.items() if values}
            await self._write(buckets)
            self._buckets = buckets
            self._epoch = self._cells[Cell.PROPERTIES_EPOCH] = self._epoch + 1
            self._volume.shared.restamp_all()

    async def restore(self) -> None:
        """Write the file again if it was deleted under us."""
        if self.buckets() and not await asyncio.to_thread(self._path.exists):
            async with self._turn, self._volume.locks.holding(locks.PROPERTIES):
                await self._write(self.buckets())

    def _read(self) -> None:
        try:
            document = json.loads(self._path.read_bytes())
        except FileNotFoundError:
            return
        try:
            buckets = document["buckets"].items()
            self._buckets = {name: parse_properties(values) for name, values in buckets}
        except (KeyError, TypeError, AttributeError):
            raise ValueError("it is not a table of buckets") from None

    async def _write(self, buckets: Mapping[str, PropertyValues]) -> None:
        content = json.dumps({"buckets": buckets}, indent=2, sort_keys=True).encode()
        try:
            await asyncio.to_thread(write_durably, self._path, content)
        except OSError as error:
            raise DiskError(error) from error
