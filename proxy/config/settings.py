"""Every setting, with its default. Sizes are in bytes and times in seconds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

# Bucket properties by their dotted names, such as `versioning.synchronize`.
PropertyValues = Mapping[str, bool | int | float | str]


class Address(NamedTuple):
    host: str
    port: int


@dataclass(frozen=True)
class ServerSettings:
    listen: Address = Address("127.0.0.1", 8080)
    workers: int = 1
    allow_anonymous: bool = False
    hit_lane: bool = True


@dataclass(frozen=True)
class CacheSettings:
    dir: Path = field(default_factory=lambda: Path.home() / ".cache" / "warmget")
    size: int = 100 * 2**30
    block_size: int = 2**20
    # How long a download goes on after its last reader has left, so that a retry finds it cached.
    unattended_fill: float = 300.0


@dataclass(frozen=True)
class OriginSettings:
    url: str | None = None  # None is AWS S3
    region: str | None = None  # None asks the AWS configuration chain
    anonymous: bool = False
    ca_file: Path | None = None
    connect_timeout: float = 5.0
    read_timeout: float = 30.0
    retries: int = 3


@dataclass(frozen=True)
class Settings:
    server: ServerSettings = field(default_factory=ServerSettings)
    cache: CacheSettings = field(default_factory=CacheSettings)
    origin: OriginSettings = field(default_factory=OriginSettings)
    defaults: PropertyValues = field(default_factory=dict)
    buckets: Mapping[str, PropertyValues] = field(default_factory=dict)
