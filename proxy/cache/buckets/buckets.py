"""Each bucket's origin and properties, as they stand now."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

from proxy.cache.buckets.namespace import Namespace
from proxy.cache.buckets.traffic import Traffic
from proxy.cache.range_budget import RangeBudget
from proxy.config.settings import PropertyValues, Settings
from proxy.errors import RequestError
from proxy.freshness.names import (
    NO_SNAPSHOT,
    PROVIDERS,
    SCHEMES,
    CloudBucket,
    split_qualified,
    split_url,
)
from proxy.freshness.properties import (
    BACKEND,
    SNAPSHOT,
    Properties,
    PropertyError,
    parse_properties,
    resolve,
)
from proxy.origin.protocol import Origin
from proxy.origin.registry import Place, Registry
from proxy.origin.renamed import RenamedOrigin
from proxy.origin.retry_policy import RetryPolicy
from proxy.store.maintenance.repointing import compare_with_last_start, doubt_buckets
from proxy.store.properties import PropertyFile
from proxy.store.shared.memory import Cell
from proxy.store.snapshots.model import SnapshotError
from proxy.store.snapshots.snapshot import Snapshot
from proxy.store.store import Store

# Clients choose the names, so what is kept by name needs a bound.
_MAX_REMEMBERED = 4096


class Require(Protocol):
    def __call__(self, bucket: str, *, write: bool) -> None:
        """Raises `RequestError` unless the caller may use the bucket so."""


@dataclass(frozen=True, slots=True)
class Bucket:
    name: str
    origin: Origin
    source: str
    properties: Properties
    always_checks: bool  # no read is a plain hit
    traffic: Traffic
    range_budget: RangeBudget
    place: Place
    all_names: Callable[[], set[str]]  # of the remote bucket, as they are when it is called
    snapshot: Snapshot | None = None  # set only in a view: see `cache/snapshots/views.py`
    retry_policy: RetryPolicy = field(default_factory=lambda: RetryPolicy(0), compare=False)

    def is_frozen(self, key: str) -> bool:
        return self.snapshot is not None and self.snapshot.covers(key)


class Buckets:
    def __init__(
        self,
        settings: Settings,
        origins: Registry,
        file: PropertyFile,
        store: Store,
        traffic: Traffic,
    ) -> None:
        self.traffic = traffic
        self._range_budget = RangeBudget(settings)
        self._settings = settings
        self._names = Namespace(settings, origins, file)
        self._origins = origins
        self._store = store
        self._file = file
        self._cells = store.volume.shared.cells
        self._generation = -1
        self._resolved: dict[str, Bucket] = {}

    def get(self, name: str) -> Bucket:
        generation = self._cells[Cell.PROPERTIES_GENERATION]
        if generation != self._generation:
            self._resolved.clear()
            self._generation = generation
        return self._resolved.get(name) or self._resolve(name)

    async def notice_repointing(self) -> None:
        """Call it at the start: the settings may have changed where cached names lead."""

        def source_of(name: str) -> str:
            bucket = self.get(name)
            # A name that hears of no writes misses them just as one that leads elsewhere does.
            return bucket.source if name in bucket.all_names() else ""

        await compare_with_last_start(self._store, source_of)

    def is_paid_for(self, name: str) -> bool:
        return self._origins.pays_at(self.get(name).place)

    def set_at_run_time(self, name: str) -> PropertyValues:
        return self._file.buckets().get(name, {})

    def name_for(self, scheme: str, bucket: str) -> str:
        """The name that `SCHEME://BUCKET` goes by, in the cache and in grants.

        Raises `RequestError` if no origin could have it.
        """
        if scheme not in PROVIDERS:
            raise RequestError(400, "InvalidArgument", f"There is no provider {scheme!r}.")
        return self._names.name_for(CloudBucket(PROVIDERS[scheme], bucket))

    async def set_properties(self, name: str, raw: Mapping[str, object], require: Require) -> None:
        """Set all of the values or, raising `PropertyError` or what `require` does, none."""
        values = parse_properties(raw)
        if backend := split_url(str(values.get(BACKEND, ""))):
            self._check_backend(name, backend, require)
        if (snapshot := str(values.get(SNAPSHOT, NO_SNAPSHOT))) != NO_SNAPSHOT:
            self._check_snapshot(name, snapshot)
        await self._edit(name, lambda old: {**old, **values})

    async def reset_properties(self, name: str, *, keep_backend: bool = False) -> None:
        """`keep_backend` keeps the properties that say which objects the name stands for."""
        kept = [BACKEND, SNAPSHOT] if keep_backend else []
        await self._edit(name, lambda old: {key: old[key] for key in kept if key in old})

    def using_snapshot(self, snapshot: str) -> list[str]:
        """The buckets whose property names it."""
        names = {*self._settings.buckets, *self._file.buckets()}
        return sorted(name for name in names if self.get(name).properties.snapshot == snapshot)

    def _check_snapshot(self, name: str, snapshot: str) -> None:
        # One message for both, since the caller may not be allowed to know of other buckets.
        with contextlib.suppress(SnapshotError):
            if self._store.volume.snapshots.get(snapshot).info.bucket == name:
                return
        raise PropertyError(SNAPSHOT, f"the bucket {name} has no snapshot {snapshot}")

    def _check_backend(self, name: str, backend: CloudBucket, require: Require) -> None:
        if split_qualified(name):
            raise PropertyError(BACKEND, "only a local name, ais://NAME, can have a backend")
        if backend.provider == "ais" and self._names.backend_of(backend.bucket):
            raise PropertyError(BACKEND, f"{backend} is itself a local name; give its backend")
        try:
            target = self._names.name_for(backend)
        except RequestError as error:
            raise PropertyError(BACKEND, error.message) from None
        # Other keys may write through the name, so whoever creates it needs write access.
        require(target, write=not self._settings.server.read_only)

    async def _edit(self, name: str, edit: Callable[[PropertyValues], PropertyValues]) -> None:
        before = self._names.locate(name)
        await self._file.edit(name, edit)
        if self._names.locate(name) != before:
            qualified = [CloudBucket(provider, name).qualified for provider in SCHEMES]
            await doubt_buckets(self._store, [name, *qualified])

    def _resolve(self, name: str) -> Bucket:
        configured = self._settings.buckets.get(name, {})
        properties = resolve(self._settings.defaults, configured, self.set_at_run_time(name))
        place = self._names.locate(name)
        all_names = partial(self._names.names_of, place)
        # An unusual spelling, such as `s3:abc` for `abc`, is not invalidated by writes under the
        # bucket's other names, so every read of it must validate.
        if name not in all_names():
            properties = replace(properties, validate_warm_get=True, max_age=0.0)
        always_checks = properties.checksum_warm_get or (
            properties.validates and not properties.max_age
        )
        if len(self._resolved) >= _MAX_REMEMBERED:
            self._resolved.clear()
        bucket = self._resolved[name] = Bucket(
            name,
            RenamedOrigin(name, place, self._names.locate),
            place.source,
            properties,
            always_checks,
            self.traffic,
            self._range_budget,
            place,
            all_names,
            retry_policy=self._origins.policy_of(place),
        )
        return bucket
