"""Each bucket's origin and properties, as they stand now."""

from collections.abc import Mapping
from dataclasses import dataclass

from proxy.cache.allowance import Allowance
from proxy.cache.traffic import Traffic
from proxy.config.settings import PropertyValues, Settings
from proxy.freshness.properties import Properties, parse_properties, resolve
from proxy.origin.protocol import Origin
from proxy.store.properties import PropertyFile
from proxy.store.shared import Cell, Shared

# Clients choose the names, so what is kept by name needs a bound.
_MAX_REMEMBERED = 4096


@dataclass(frozen=True, slots=True)
class Bucket:
    name: str
    origin: Origin
    source: str
    properties: Properties
    always_checks: bool  # no read is a plain hit
    traffic: Traffic
    allowance: Allowance


class Buckets:
    def __init__(
        self,
        settings: Settings,
        origin: Origin,
        file: PropertyFile,
        shared: Shared,
        traffic: Traffic,
    ) -> None:
        self.traffic = traffic
        self._allowance = Allowance(settings)
        self._settings = settings
        self._origin = origin
        self._file = file
        self._cells = shared.cells
        self._epoch = -1
        self._resolved: dict[str, Bucket] = {}

    def get(self, name: str) -> Bucket:
        epoch = self._cells[Cell.PROPERTIES_EPOCH]
        if epoch != self._epoch or len(self._resolved) > _MAX_REMEMBERED:
            self._resolved.clear()
            self._epoch = epoch
        return self._resolved.get(name) or self._resolve(name)

    def set_at_run_time(self, name: str) -> PropertyValues:
        return self._file.buckets().get(name, {})

    async def set_properties(self, name: str, raw: Mapping[str, object]) -> None:
        """Set all of the values or, raising `PropertyError`, none."""
        values = parse_properties(raw)
        await self._file.edit(name, lambda old: {**old, **values})

    async def reset_properties(self, name: str) -> None:
        await self._file.edit(name, lambda _: {})

    def _resolve(self, name: str) -> Bucket:
        configured = self._settings.buckets.get(name, {})
        properties = resolve(self._settings.defaults, configured, self.set_at_run_time(name))
        always_checks = properties.checksum_warm_get or (
            properties.validates and not properties.max_age
        )
        source = self._origin.source(name)
        bucket = Bucket(
            name, self._origin, source, properties, always_checks, self.traffic, self._allowance
        )
        self._resolved[name] = bucket
        return bucket
