"""Bucket properties: how much a bucket's cached copies are trusted.

A new property is a field of `Properties` and a row of `_PROPERTIES`.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from proxy.freshness.names import NO_BACKEND, NO_SNAPSHOT, parse_backend, parse_snapshot
from proxy.values import KeyedError, nearest, parse_duration, parse_flag, whole_number

PropertyValue = bool | int | float | str

# Shown among the properties, but it is the origin's to say.
VERSIONING_ENABLED = "versioning.enabled"
BACKEND = "backend_bck"
SNAPSHOT = "snapshot"


@dataclass(frozen=True, slots=True)
class Properties:
    validate_warm_get: bool = False
    synchronize: bool = False
    min_matches: int = 1
    max_age: float = 0.0
    checksum_cold_get: bool = True
    checksum_warm_get: bool = False
    cache_on_write: bool = False
    backend: str = NO_BACKEND
    follow_listings: bool = True
    snapshot: str = NO_SNAPSHOT

    @property
    def validates(self) -> bool:
        return self.validate_warm_get or self.synchronize

    def by_name(self) -> dict[str, PropertyValue]:
        return {name: getattr(self, row.field) for name, row in _PROPERTIES.items()}


class _Row(NamedTuple):
    field: str
    parse: Callable[[object], PropertyValue]


_PROPERTIES = {
    "versioning.validate_warm_get": _Row("validate_warm_get", parse_flag),
    "versioning.synchronize": _Row("synchronize", parse_flag),
    "versioning.min_matches": _Row("min_matches", whole_number(1, 2)),
    "versioning.max_age": _Row("max_age", parse_duration),
    "versioning.follow_listings": _Row("follow_listings", parse_flag),
    "checksum.validate_cold_get": _Row("checksum_cold_get", parse_flag),
    "checksum.validate_warm_get": _Row("checksum_warm_get", parse_flag),
    "cache_on_write": _Row("cache_on_write", parse_flag),
    BACKEND: _Row("backend", parse_backend),
    SNAPSHOT: _Row("snapshot", parse_snapshot),
}
NAMES = tuple(_PROPERTIES)


class PropertyError(KeyedError):
    """A property is unknown or read-only, or cannot have the value given."""


def parse_properties(raw: Mapping[str, object]) -> dict[str, PropertyValue]:
    """Check and type values given by dotted name, or in tables nested as TOML nests such names."""
    parsed: dict[str, PropertyValue] = {}
    for name, value in _flatten(raw):
        if name in parsed:
            raise PropertyError(name, "is given twice")
        parsed[name] = _parse(name, value)
    return parsed


def resolve(*layers: Mapping[str, PropertyValue]) -> Properties:
    """Lay parsed values over the built-in ones. Later layers win."""
    fields: dict[str, Any] = {
        _PROPERTIES[name].field: value for layer in layers for name, value in layer.items()
    }
    return Properties(**fields)


def _flatten(raw: Mapping[str, object]) -> Iterator[tuple[str, object]]:
    for name, value in raw.items():
        if isinstance(value, Mapping) and name not in _PROPERTIES:
            yield from ((f"{name}.{inner}", each) for inner, each in value.items())
        else:
            yield name, value


def _parse(name: str, value: object) -> PropertyValue:
    if name == VERSIONING_ENABLED:
        raise PropertyError(name, "is read-only; it tells whether the origin keeps versions")
    if name not in _PROPERTIES:
        raise PropertyError(name, f"unknown property; the nearest is {nearest(name, NAMES)}")
    try:
        return _PROPERTIES[name].parse(value)
    except ValueError as error:
        raise PropertyError(name, str(error)) from None
