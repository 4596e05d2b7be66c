"""Reads nested tables into nested dataclasses, guided by the fields' types.

Each source is parsed by itself, so that an error can name it. The parsed tables are then merged,
and only the result is built. `Annotated[T, parser]` says how a value is written; flags, whole
numbers, text, paths and `tuple[T, ...]` need no parser. A field whose name ends in an underscore
has the key without it, which is a keyword in Python.
"""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, NewType, Union, get_args, get_origin, get_type_hints

from proxy.config.parsers import parse_table
from proxy.values import KeyedError, nearest, parse_flag, parse_text, under, whole_number

# An absolute path, or else text with a scheme.
PathOrUrl = NewType("PathOrUrl", str)

_PLAIN_PARSERS: dict[type, Callable[[object], object]] = {
    bool: parse_flag,
    int: whole_number(),
    str: parse_text,
}


def parse(kind: Any, raw: object, base: Path) -> Any:
    """Check `raw` against `kind`. Tables stay dictionaries; relative paths start at `base`."""
    form, arguments = get_origin(kind), get_args(kind)
    if form is Annotated:
        return arguments[1](raw)
    if form in (Union, UnionType):
        (present,) = set(arguments) - {NoneType}
        return parse(present, raw, base)
    if form is tuple:
        items = raw if isinstance(raw, list) else parse_text(raw).split(",")
        return tuple(parse(arguments[0], item, base) for item in items)
    if _is_table(kind):
        return _each_entry(kind, parse_table(raw), lambda inner, value: parse(inner, value, base))
    if kind is PathOrUrl:
        text = parse_text(raw)
        return text if "://" in text else str(parse(Path, text, base))
    if kind is Path:
        return base / os.path.expanduser(parse_text(raw))
    return _PLAIN_PARSERS[kind](raw)


def merge(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Later layers win, key by key."""
    merged: dict[str, Any] = {}
    for layer in layers:
        for key, value in layer.items():
            merged[key] = merge(merged.get(key, {}), value) if isinstance(value, dict) else value
    return merged


def build(kind: Any, parsed: Any) -> Any:
    if not _is_table(kind):
        return parsed
    entries = _each_entry(kind, parsed, build)
    if get_origin(kind) is Mapping:
        return entries
    arguments = {}
    for field in fields(kind):
        if (key := field.name.removesuffix("_")) in entries:
            arguments[field.name] = entries[key]
        elif field.default is field.default_factory is MISSING:
            raise KeyedError(key, "is required")
    return kind(**arguments)


def dotted_keys(kind: Any) -> Iterator[str]:
    """Every key of a dataclass and of its fixed sections."""
    for name, inner in _field_types(kind).items():
        if is_dataclass(inner):
            yield from (f"{name}.{key}" for key in dotted_keys(inner))
        else:
            yield name


def _is_table(kind: Any) -> bool:
    return is_dataclass(kind) or get_origin(kind) is Mapping


def _field_types(kind: Any) -> dict[str, Any]:
    hints = get_type_hints(kind, include_extras=True)
    return {name.removesuffix("_"): hint for name, hint in hints.items()}


def _each_entry(
    kind: Any, table: Mapping[str, object], convert: Callable[[Any, object], object]
) -> dict[str, object]:
    entries = {}
    for key, value in table.items():
        with under(key):
            entries[key] = convert(_entry_type(kind, key), value)
    return entries


def _entry_type(kind: Any, key: str) -> Any:
    if get_origin(kind) is Mapping:
        return get_args(kind)[1]
    types = _field_types(kind)
    if key not in types:
        raise ValueError(
            f"unknown key; the nearest is {nearest(key, [*types, *dotted_keys(kind)])}"
        )
    return types[key]
