from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import pytest

from proxy.config import schema


@dataclass(frozen=True)
class Guest:
    name: str
    rooms: tuple[int, ...] = ()


@dataclass(frozen=True)
class Hotel:
    guests: Mapping[str, Guest] = field(default_factory=dict)


def load(*layers):
    parsed = [schema.parse(Hotel, {"guests": layer}, Path()) for layer in layers]
    return schema.build(Hotel, schema.merge(*parsed))


def test_a_table_of_named_sections_needs_only_its_type():
    hotel = load({"a": {"name": "A"}, "b": {"name": "B", "rooms": [3]}}, {"a": {"rooms": "1, 2"}})
    assert hotel == Hotel({"a": Guest("A", (1, 2)), "b": Guest("B", (3,))})


def test_a_field_without_a_default_is_required():
    with pytest.raises(ValueError, match=r"^guests\.a\.name: is required"):
        load({"a": {"rooms": []}})
