"""Parsers for the settings whose Python type alone does not say how they are written."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple
from urllib.parse import urlsplit

from proxy.freshness.names import PLAIN_NAME, split_qualified
from proxy.freshness.properties import NAMES, PropertyValue, parse_properties
from proxy.values import KeyedError, parse_duration, parse_size, parse_text, under

_ADDRESS = re.compile(r"(?:(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]+)):)?([0-9]{1,5})", re.ASCII)
_DOMAIN = re.compile(r"[\w-]+(\.[\w-]+)*", re.ASCII)
_ACCESS_KEY = re.compile(r"[\w.@+=-]+", re.ASCII)
_PROPERTY_GROUPS = {name.partition(".")[0] for name in NAMES}


class Address(NamedTuple):
    host: str
    port: int


def parse_address(value: object) -> Address:
    """`HOST:PORT`, `[IPV6]:PORT`, or a bare port, which is on loopback."""
    match = _ADDRESS.fullmatch(str(value).strip())
    if not match or int(match[3]) > 65535:
        raise ValueError(f"{value!r} is not an address such as 127.0.0.1:8080 or [::1]:8080")
    return Address(match[1] or match[2] or "127.0.0.1", int(match[3]))


def parse_url(value: object) -> str:
    """An endpoint's URL, less any final slash."""
    text = parse_text(value)
    if re.search(r"[@?#]", text):
        # Not shown, for these are the parts that may hold a secret.
        raise ValueError("an endpoint's URL cannot hold a user, a password or a query")
    try:
        url = urlsplit(text)
        valid = url.scheme in ("http", "https") and url.hostname and url.port != 0
    except ValueError:
        valid = False
    if not valid or re.search(r"\s", text):
        raise ValueError(f"{text!r} is not a URL such as https://HOST or http://HOST:PORT")
    return url.geturl().rstrip("/")


def parse_domain(value: object) -> str:
    name = parse_text(value).lower().removeprefix("*").strip(".")
    if not _DOMAIN.fullmatch(name):
        raise ValueError(f"{value!r} is not a host name such as cache.internal, with no port")
    return name


def parse_secret(value: object) -> str:
    """Its complaint does not show the value."""
    if not (isinstance(value, str) and value.strip() and value.strip().isprintable()):
        raise ValueError("must be one line of text, in quotes")
    return value.strip()


def parse_access_key(value: object) -> str:
    """As discreet as `parse_secret`, since the two get swapped."""
    text = parse_secret(value)
    if not _ACCESS_KEY.fullmatch(text):
        raise ValueError("can hold only letters, digits and the signs _ . @ + = -")
    return text


def parse_timeout(value: object) -> float:
    seconds = parse_duration(value)
    if not seconds:
        raise ValueError("a time-out must be longer than 0")
    return seconds


def one_of(*choices: str) -> Callable[[object], str]:
    """A parser of these words, in any case."""
    *others, last = (f'"{choice}"' for choice in choices)

    def parse(value: object) -> str:
        if (word := str(value).lower()) not in choices:
            raise ValueError(f"expected {', '.join(others)} or {last}, not {value!r}")
        return word

    return parse


def size_from(least: str, most: str = "1000PiB") -> Callable[[object], int]:
    """A parser of sizes within these bounds."""

    def parse(value: object) -> int:
        size = parse_size(value)
        if size < parse_size(least):
            raise ValueError(f"{value!r} is less than {least}; a bare number counts bytes")
        if size > parse_size(most):
            raise ValueError(f"{value!r} is more than {most}")
        return size

    return parse


def parse_table(value: object) -> Mapping[str, object]:
    if not isinstance(value, Mapping):
        raise ValueError("must be a section, with its name in single square brackets")
    return value


def parse_property_table(value: object) -> dict[str, PropertyValue]:
    return parse_properties(parse_table(value))


def parse_bucket_name(value: object) -> str:
    name = parse_text(value)
    if not (PLAIN_NAME.fullmatch(name) or split_qualified(name)):
        raise ValueError(f"{name!r} is not a bucket's name")
    return name


def parse_bucket_tables(value: object) -> dict[str, dict[str, PropertyValue]]:
    buckets: dict[str, dict[str, PropertyValue]] = {}
    for first_part, table in parse_table(value).items():
        for name, raw in _buckets_within(first_part, table):
            if name in buckets:
                raise KeyedError(name, "has two sections")
            with under(name):
                buckets[parse_bucket_name(name)] = parse_property_table(raw)
    return buckets


def _buckets_within(name: str, table: object) -> Iterator[tuple[str, object]]:
    """TOML reads `[buckets.my.data]` as a table inside a table. Join such names up again."""
    if not isinstance(table, Mapping):
        yield name, table
        return
    own = {}
    for key, value in table.items():
        if isinstance(value, Mapping) and key not in _PROPERTY_GROUPS:
            yield from _buckets_within(f"{name}.{key}", value)
        else:
            own[key] = value
    if own or not table:
        yield name, own
