"""Every setting, with its default. Sizes are in bytes and times in seconds.

The loader works from these types alone. A new field is at once a key in the file and a variable,
a dataclass is a section, and a `Mapping` of dataclasses is a table of named sections.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from proxy.config.parsers import Address as Address
from proxy.config.parsers import (
    parse_address,
    parse_bucket_tables,
    parse_property_table,
    parse_timeout,
    parse_url,
    size_from,
)
from proxy.freshness.properties import PropertyValue
from proxy.values import parse_duration, whole_number

DEFAULT_ADDRESS = Address("127.0.0.1", 8080)

# Bucket properties by their dotted names, such as `versioning.synchronize`.
PropertyValues = Annotated[Mapping[str, PropertyValue], parse_property_table]


@dataclass(frozen=True)
class ServerSettings:
    listen: Annotated[Address, parse_address] = DEFAULT_ADDRESS
    workers: Annotated[int, whole_number(1)] = 1
    allow_anonymous: bool = False
    hit_lane: bool = True


@dataclass(frozen=True)
class CacheSettings:
    dir: Path = field(default_factory=lambda: Path.home() / ".cache" / "warmget")
    size: Annotated[int, size_from("1KB")] = 100 * 2**30
    block_size: Annotated[int, size_from("4KiB", "64MiB")] = 2**20
    # How long a download goes on after its last reader has left, so that a retry finds it cached.
    unattended_fill: Annotated[float, parse_duration] = 300.0


@dataclass(frozen=True)
class OriginSettings:
    url: Annotated[str | None, parse_url] = None  # None is AWS S3
    region: str | None = None  # None asks the AWS configuration chain
    anonymous: bool = False
    ca_file: Path | None = None
    connect_timeout: Annotated[float, parse_timeout] = 5.0
    read_timeout: Annotated[float, parse_timeout] = 30.0
    retries: int = 3


@dataclass(frozen=True)
class Settings:
    server: ServerSettings = field(default_factory=ServerSettings)
    cache: CacheSettings = field(default_factory=CacheSettings)
    origin: OriginSettings = field(default_factory=OriginSettings)
    defaults: PropertyValues = field(default_factory=dict)
    buckets: Annotated[Mapping[str, PropertyValues], parse_bucket_tables] = field(
        default_factory=dict
    )
