"""Every setting, with its default. Sizes are in bytes and times in seconds.

The loader works from these types alone. A new field is at once a key in the file and a variable,
a dataclass is a section, and a `Mapping` of dataclasses is a table of named sections.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from proxy.config.origins import OriginSettings as OriginSettings
from proxy.config.parsers import Address as Address
from proxy.config.parsers import (
    one_of,
    parse_access_key,
    parse_address,
    parse_bucket_name,
    parse_bucket_tables,
    parse_domain,
    parse_property_table,
    parse_secret,
    parse_timeout,
    size_from,
)
from proxy.config.schema import PathOrUrl
from proxy.freshness.names import (
    NO_BACKEND,
    NO_SNAPSHOT,
    parse_snapshot_name,
    split_qualified,
    split_url,
)
from proxy.freshness.properties import BACKEND, SNAPSHOT, PropertyValue
from proxy.values import KeyedError, parse_duration, under, whole_number

DEFAULT_ADDRESS = Address("127.0.0.1", 8080)

# Bucket properties by their dotted names, such as `versioning.synchronize`.
PropertyValues = Annotated[Mapping[str, PropertyValue], parse_property_table]
# None allows every bucket.
BucketList = tuple[Annotated[str, parse_bucket_name], ...] | None


@dataclass(frozen=True)
class ServerSettings:
    listen: Annotated[Address, parse_address] = DEFAULT_ADDRESS
    # Serves only metrics and health, and to anyone.
    monitor_listen: Annotated[Address, parse_address] | None = None
    workers: Annotated[int, whole_number(1)] = 1
    allow_anonymous: bool = False
    hit_lane: bool = True
    domains: tuple[Annotated[str, parse_domain], ...] = ()  # our own names, beside `localhost`
    read_only: bool = False
    allowed_buckets: BucketList = None
    allow_policy_changes: bool = False
    tls_cert: Path | None = None
    tls_key: Path | None = None  # None if the certificate's file holds it

    def __post_init__(self) -> None:
        if self.tls_key and not self.tls_cert:
            raise KeyedError("tls_cert", "is required with tls_key")


@dataclass(frozen=True)
class KeySettings:
    """A key that clients sign with. It has nothing to do with the origin's credentials."""

    access_key: Annotated[str, parse_access_key]
    secret_key: Annotated[str, parse_secret] = field(repr=False)
    read_only: bool = False
    buckets: BucketList = None
    admin: bool = False


@dataclass(frozen=True)
class CacheSettings:
    dir: Path = field(default_factory=lambda: Path.home() / ".cache" / "warmget")
    size: Annotated[int, size_from("1KB")] = 100 * 2**30
    block_size: Annotated[int, size_from("4KiB", "64MiB")] = 2**20
    policy: Annotated[str, one_of("epoch", "lru")] = "epoch"
    # How long a download goes on after its last reader has left, so that a retry finds it cached.
    unattended_fill: Annotated[float, parse_duration] = 300.0


@dataclass(frozen=True)
class LimitSettings:
    """Each holds for one worker."""

    connections: Annotated[int, whole_number(1)] = 16384
    origin_requests: Annotated[int, whole_number(1)] = 2048
    fills: Annotated[int, whole_number(1)] = 512
    transfer_memory: Annotated[int, size_from("16MiB")] = 2**31
    client_memory: Annotated[int, size_from("1MiB")] = 2**30
    idle_timeout: Annotated[float, parse_timeout] = 600.0
    head_timeout: Annotated[float, parse_timeout] = 30.0
    # A data loader may leave a shard half read while its job saves a checkpoint.
    stall_timeout: Annotated[float, parse_timeout] = 900.0
    # Under the 30 s after which Kubernetes kills.
    grace_period: Annotated[float, parse_duration] = 20.0


@dataclass(frozen=True)
class LogSettings:
    format: Annotated[str, one_of("text", "json")] = "text"
    level: Annotated[str, one_of("debug", "info", "warning", "error")] = "info"
    access: bool = False


@dataclass(frozen=True)
class SnapshotSettings:
    """A snapshot to import at the start."""

    from_: PathOrUrl
    pin: bool = False
    prefetch: bool = False

    def __post_init__(self) -> None:
        scheme, is_url, rest = self.from_.partition("://")
        bucket, _, key = rest.partition("/")
        if "\0" in self.from_ or (is_url and not (key and split_url(f"{scheme}://{bucket}"))):
            raise KeyedError("from", "expected a file, or an object such as s3://BUCKET/KEY")


@dataclass(frozen=True)
class Settings:
    server: ServerSettings = field(default_factory=ServerSettings)
    cache: CacheSettings = field(default_factory=CacheSettings)
    origin: OriginSettings = field(default_factory=OriginSettings)
    limits: LimitSettings = field(default_factory=LimitSettings)
    log: LogSettings = field(default_factory=LogSettings)
    defaults: PropertyValues = field(default_factory=dict)
    buckets: Annotated[Mapping[str, PropertyValues], parse_bucket_tables] = field(
        default_factory=dict
    )
    keys: Mapping[str, KeySettings] = field(default_factory=dict)
    origins: Mapping[str, OriginSettings] = field(default_factory=dict)
    snapshots: Mapping[str, SnapshotSettings] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._check_origins()
        self._check_backends()
        for name in self.snapshots:
            with under("snapshots"):
                parse_snapshot_name(name)
        names: dict[str, str] = {}
        for name, key in self.keys.items():
            if (first := names.setdefault(key.access_key, name)) != name:
                raise KeyedError(f"keys.{name}.access_key", f"is also that of keys.{first}")

    def _check_origins(self) -> None:
        for key in ("provider", "buckets"):
            self.origin.refuse(key, "belongs in a section [origins.NAME]", "origin")
        owners: dict[str, str] = {}
        for name, origin in self.origins.items():
            for key in ("parallel_threshold", "parallel_ranges"):
                origin.refuse(key, "belongs in [origin], and holds for all", f"origins.{name}")
            for bucket in origin.buckets:
                if (first := owners.setdefault(bucket, name)) != name:
                    reason = f"{bucket!r} is also in origins.{first}"
                    raise KeyedError(f"origins.{name}.buckets", reason)

    def _check_backends(self) -> None:
        if self.defaults.get(BACKEND, NO_BACKEND) != NO_BACKEND:
            raise KeyedError(f"defaults.{BACKEND}", "belongs in a section [buckets.NAME]")
        if self.defaults.get(SNAPSHOT, NO_SNAPSHOT) != NO_SNAPSHOT:
            raise KeyedError(f"defaults.{SNAPSHOT}", "belongs in a section [buckets.NAME]")
        providers = {origin.provider for origin in (self.origin, *self.origins.values())}
        for name, values in self.buckets.items():
            key, backend = f"buckets.{name}.{BACKEND}", split_url(str(values.get(BACKEND, "")))
            if backend and split_qualified(name):
                raise KeyedError(key, "only a name with no provider can have a backend")
            if backend and backend.provider not in providers:
                raise KeyedError(key, f'no origin has provider = "{backend.provider}"')
