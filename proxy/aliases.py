"""Released import paths and names that have moved since, and the import hook that keeps them.

An old path imports the very module that has taken its place, and old names resolve on that module
and on its classes. Nothing in the package uses them. To move or rename a public name, add it here.
"""

import importlib
import importlib.util
import sys
from collections.abc import Mapping, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, NamedTuple


class Moved(NamedTuple):
    module: str
    # From `old` to `new`, or to `other.module:new`; and from `NewClass.old` to `new`.
    names: Mapping[str, str] = {}


# By the released module's path.
ALIASES = {
    "proxy.cache.allowance": Moved("proxy.cache.range_budget", {"Allowance": "RangeBudget"}),
    "proxy.cache.body": Moved("proxy.cache.reading.body", {"Supplies": "ReadContext"}),
    "proxy.cache.buckets": Moved(
        "proxy.cache.buckets.buckets", {"Bucket.allowance": "range_budget"}
    ),
    "proxy.cache.cache": Moved(
        "proxy.cache.cache", {"Cache.discoveries": "change_log", "Cache.plain_card": "plain_record"}
    ),
    "proxy.cache.checks": Moved("proxy.cache.validation.shared_heads", {"Checks": "SharedHeads"}),
    "proxy.cache.cold": Moved("proxy.cache.reading.cold"),
    "proxy.cache.completion": Moved("proxy.cache.prefetch.completion"),
    "proxy.cache.demand": Moved("proxy.cache.read_request", {"Demand": "ReadRequest"}),
    "proxy.cache.diff": Moved("proxy.cache.validation.diff"),
    "proxy.cache.discoveries": Moved(
        "proxy.cache.buckets.change_log",
        {"Discovery": "OutOfBandChange", "Discoveries": "ChangeLog"},
    ),
    "proxy.cache.feed": Moved(
        "proxy.cache.download.resumable",
        {"Remote": "RemoteVersion", "RemoteVersion.demand": "request", "Feed": "ResumableDownload"},
    ),
    "proxy.cache.fill": Moved("proxy.cache.download.fill"),
    "proxy.cache.fills": Moved("proxy.cache.download.fills"),
    "proxy.cache.flights": Moved(
        "proxy.cache.download.single_flight",
        {
            "Flights": "SingleFlight",
            "SingleFlight.may_land_late": "may_store_later",
            "SingleFlight.land_late": "store_later",
            "SingleFlight.wait_for_late_landing": "wait_until_stored",
        },
    ),
    "proxy.cache.intake": Moved("proxy.cache.download.parallel", {"Intake": "ParallelDownload"}),
    "proxy.cache.namespace": Moved("proxy.cache.buckets.namespace"),
    "proxy.cache.pace": Moved("proxy.cache.prefetch.pace"),
    "proxy.cache.passage": Moved("proxy.cache.download.passthrough", {"Passage": "Passthrough"}),
    "proxy.cache.prefetch": Moved(
        "proxy.cache.prefetch.prefetch",
        {
            "Errand": "PrefetchOptions",
            "Lead": "PrefetchItem",
            "PrefetchItem.standing": "state",
            "Prefetch.haul": "prefetched",
        },
    ),
    "proxy.cache.ranged": Moved("proxy.cache.reading.ranged"),
    "proxy.cache.read": Moved("proxy.cache.reading.read"),
    "proxy.cache.survey": Moved(
        "proxy.cache.validation.listing_merge",
        {
            "Standing": "CopyState",
            "Finding": "MergedKey",
            "MergedKey.standing": "state",
            "survey": "merge_listing",
        },
    ),
    "proxy.cache.traffic": Moved(
        "proxy.cache.buckets.traffic",
        {"Traffic.discoveries": "change_log", "Traffic.discovered": "note_change"},
    ),
    "proxy.cache.validation": Moved("proxy.cache.validation.validator"),
    "proxy.jobs.jobs": Moved("proxy.jobs.jobs", {"Jobs.rehearse": "preview"}),
    "proxy.jobs.ledger": Moved(
        "proxy.jobs.job_store", {"Sheet": "JobFolder", "Ledger": "JobStore"}
    ),
    "proxy.jobs.order": Moved("proxy.jobs.spec", {"Order": "JobSpec", "parse_order": "parse_spec"}),
    "proxy.jobs.run": Moved("proxy.jobs.run", {"Run.order": "spec"}),
    "proxy.origin.s3.chain": Moved("proxy.origin.s3.aws.chain"),
    "proxy.server.access.stencils": Moved(
        "proxy.server.lane.signatures", {"Stencils": "SignatureChecker"}
    ),
    "proxy.server.ais.job_orders": Moved(
        "proxy.server.ais.job_actions", {"JobOrders": "JobActions"}
    ),
    "proxy.server.bucket_list": Moved("proxy.server.s3.bucket_list"),
    "proxy.server.card_hits": Moved("proxy.server.lane.small_hits", {"CardHits": "SmallHits"}),
    "proxy.server.conditions": Moved("proxy.server.s3.conditions"),
    "proxy.server.crowd": Moved(
        "proxy.server.http.connection_limits",
        {
            "Member": "Tracked",
            "Crowd": "ConnectionLimits",
            "ConnectionLimits.disperse": "close_all",
        },
    ),
    "proxy.server.door": Moved(
        "proxy.server.acceptor", {"Door": "Acceptor", "Acceptor.journal": "request_log"}
    ),
    "proxy.server.framing": Moved("proxy.server.http.framing"),
    "proxy.server.handler": Moved("proxy.server.http.handler"),
    "proxy.server.hit": Moved("proxy.server.lane.hit"),
    "proxy.server.journal": Moved(
        "proxy.server.http.request_log",
        {"Journal": "RequestLog", "Visit": "LoggedRequest", "current_visit": "current_request"},
    ),
    "proxy.server.lane": Moved("proxy.server.lane.lane"),
    "proxy.server.limits": Moved("proxy.server.http.limits"),
    "proxy.server.listener": Moved("proxy.server.http.listener"),
    "proxy.server.object_read": Moved("proxy.server.s3.object_read"),
    "proxy.server.patterns": Moved(
        "proxy.server.lane.patterns",
        {"Pattern.shelf": "responses", "Pattern.precedents": "key_only"},
    ),
    "proxy.server.precedents": Moved(
        "proxy.server.lane.key_only_hits", {"Precedents": "KeyOnlyHits"}
    ),
    "proxy.server.rations": Moved(
        "proxy.server.origin_limits",
        {"Ration": "Quota", "Rations": "OriginLimits", "RationedOrigin": "LimitedOrigin"},
    ),
    "proxy.server.reads": Moved("proxy.server.s3.reads"),
    "proxy.server.receipts": Moved("proxy.server.lane.accounting", {"Receipts": "HitAccounting"}),
    "proxy.server.recogniser": Moved(
        "proxy.server.lane.recogniser",
        {"Shape.manners": "known_headers", "Manner": "ReadHeaders", "Line.manner": "read_headers"},
    ),
    "proxy.server.reply": Moved("proxy.server.s3.reply"),
    "proxy.server.responses": Moved("proxy.server.http.responses"),
    "proxy.server.shortcuts": Moved(
        "proxy.server.lane.response_cache",
        {"Shortcut": "CachedResponse", "Shelf": "Responses", "Shortcuts": "ResponseCache"},
    ),
    "proxy.server.site": Moved(
        "proxy.server.shared_state",
        {
            "Site": "SharedState",
            "SharedState.discoveries": "change_log",
            "open_site": "open_shared_state",
        },
    ),
    "proxy.server.target": Moved("proxy.server.http.target"),
    "proxy.server.tls": Moved("proxy.server.http.tls"),
    "proxy.server.turns": Moved("proxy.server.http.send_quota", {"Turns": "SendQuota"}),
    "proxy.server.wire": Moved("proxy.server.http.wire"),
    "proxy.store.card_file": Moved("proxy.store.small.record_file"),
    "proxy.store.cards": Moved(
        "proxy.store.small.records",
        {
            "MAX_CARD_BYTES": "MAX_RECORD_BYTES",
            "Card": "SmallRecord",
            "Cards": "SmallRecords",
            "SmallRecords.undealt_below": "unposted_below",
        },
    ),
    "proxy.store.catalog": Moved("proxy.store.index.catalog", {"Catalog.card": "small_record"}),
    "proxy.store.changes": Moved("proxy.store.index.changes", {"Sighting": "OriginReport"}),
    "proxy.store.dealing": Moved(
        "proxy.store.index.record_writer",
        {"deal_changed": "post_changed", "keep_dealing": "keep_rebuilding"},
    ),
    "proxy.store.description": Moved("proxy.store.model.description"),
    "proxy.store.directory": Moved(
        "proxy.store.disk.directory", {"CacheDirectory.cards": "records"}
    ),
    "proxy.store.doubts": Moved("proxy.store.model.write_fence"),
    "proxy.store.entry": Moved(
        "proxy.store.model.entry", {"ABSENT": "proxy.store.model.block_sums:ABSENT"}
    ),
    "proxy.store.epochs": Moved("proxy.store.eviction.epochs"),
    "proxy.store.files": Moved("proxy.store.disk.files"),
    "proxy.store.haul": Moved("proxy.store.eviction.prefetched", {"Haul": "Prefetched"}),
    "proxy.store.health": Moved("proxy.store.disk.health"),
    "proxy.store.history": Moved("proxy.store.eviction.history"),
    "proxy.store.inspection": Moved("proxy.store.maintenance.inspection"),
    "proxy.store.kept_file": Moved("proxy.store.disk.durable_file", {"KeptFile": "DurableFile"}),
    "proxy.store.listing": Moved("proxy.store.maintenance.listing"),
    "proxy.store.locks": Moved("proxy.store.shared.locks"),
    "proxy.store.lookahead": Moved(
        "proxy.store.index.lookahead", {"Lookahead.page_in_card": "page_in_record"}
    ),
    "proxy.store.notes": Moved(
        "proxy.store.shared.tables", {"Notes": "HintTable", "Board": "MessageTable"}
    ),
    "proxy.store.pinning": Moved("proxy.store.maintenance.pinning"),
    "proxy.store.pins": Moved("proxy.store.eviction.pins"),
    "proxy.store.policy": Moved("proxy.store.eviction.policy"),
    "proxy.store.recency": Moved("proxy.store.shared.recency"),
    "proxy.store.removal": Moved("proxy.store.maintenance.removal"),
    "proxy.store.repointing": Moved("proxy.store.maintenance.repointing"),
    "proxy.store.schema": Moved("proxy.store.model.schema"),
    "proxy.store.shared": Moved(
        "proxy.store.shared.memory",
        {"Cell.INDEX_EPOCH": "INDEX_GENERATION", "Cell.PROPERTIES_EPOCH": "PROPERTIES_GENERATION"},
    ),
    "proxy.store.space": Moved("proxy.store.index.space", {"Claim.haul": "prefetched"}),
    "proxy.store.threads": Moved("proxy.store.disk.threads"),
    "proxy.store.transaction": Moved("proxy.store.index.transaction"),
    "proxy.store.upkeep": Moved("proxy.store.maintenance.upkeep"),
    "proxy.store.volume": Moved(
        "proxy.store.volume", {"Volume.cards": "records", "Volume.witness": "crash_token"}
    ),
    "proxy.store.waits": Moved("proxy.store.disk.waits"),
    "proxy.store.witness": Moved("proxy.store.disk.crash_token", {"Witness": "CrashToken"}),
    "proxy.store.writer": Moved("proxy.store.index.writer", {"Connection.epoch": "generation"}),
}

_RENAMED_IN = {moved.module: moved for moved in ALIASES.values() if moved.names}


def install() -> None:
    sys.meta_path.insert(0, _Finder())


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in ALIASES and name not in _RENAMED_IN:
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _Finder))
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec is None:
            redirect: Any = _Redirect()
            return ModuleSpec(name, redirect)
        loader: Any = _LoaderWithOldNames(spec.loader)
        spec.loader = loader
        return spec


class _Redirect:
    """Loads a path that has no file any more."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        # The import system hands out whatever it finds in `sys.modules` afterwards.
        sys.modules[module.__name__] = importlib.import_module(ALIASES[module.__name__].module)


class _LoaderWithOldNames:
    """Loads a module that has renamed something, or a package that was once a module."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        if moved := _RENAMED_IN.get(module.__name__):
            _add_old_names(module, moved.names)
        else:
            _forward(module, ALIASES[module.__name__].module)


def _add_old_names(module: ModuleType, names: Mapping[str, str]) -> None:
    def resolve(name: str) -> object:
        if name not in names:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        elsewhere, _, new = names[name].rpartition(":")
        return getattr(importlib.import_module(elsewhere) if elsewhere else module, new)

    vars(module)["__getattr__"] = resolve
    for old, new in names.items():
        owner, _, member = old.rpartition(".")
        if owner:
            _add_old_member(getattr(module, owner), member, new)


def _add_old_member(owner: type, old: str, new: str) -> None:
    of_instances = property(
        lambda self: getattr(self, new), lambda self, value: setattr(self, new, value)
    )
    setattr(owner, old, vars(owner).get(new, of_instances))


def _forward(package: ModuleType, successor: str) -> None:
    def resolve(name: str) -> object:
        # `from package import module` asks here first, perhaps while the successor is loading.
        if name.startswith("__") or importlib.util.find_spec(f"{package.__name__}.{name}"):
            raise AttributeError(f"module {package.__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(successor), name)

    vars(package)["__getattr__"] = resolve
