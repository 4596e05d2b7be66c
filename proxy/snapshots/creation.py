"""Making a snapshot of what the origin has: by version ids if it can, and by ETags if not."""

import time
from collections.abc import Sequence
from contextlib import aclosing
from datetime import UTC, datetime

from proxy.cache.cache import Cache
from proxy.errors import NotFoundError, OriginError
from proxy.origin.inventory.errors import VersionsRefusedError
from proxy.origin.inventory.taking import find_version, take_inventory
from proxy.origin.protocol import ObjectRef, Origin
from proxy.snapshots.checks import check_objects, check_scope, parse_moment
from proxy.snapshots.draft import Draft, Made, Progress, name_taken
from proxy.snapshots.origin_pages import find_folder_key, freeze
from proxy.snapshots.pages import FrozenPages
from proxy.store.snapshots.model import (
    FrozenObject,
    SnapshotError,
    SnapshotInfo,
    check_name,
    outermost,
)

_REFUSALS = (400, 401, 403, 405, 501)
_MOST_PROBES = 5  # more than one is needed only if objects change as they are listed
_WHILE_CACHED = "safe only while cached: once overwritten or deleted, they cannot be fetched"


class _VersionsUnreadableError(OriginError):
    def __init__(self, cause: OriginError) -> None:
        message = f"The origin does not let versions be read: {cause.message}"
        super().__init__(cause.status, cause.code, message)


def plan_snapshot(
    cache: Cache, name: str, bucket: str, prefixes: Sequence[str], as_of: str | None
) -> SnapshotInfo:
    """Refuse what can be refused without asking the origin."""
    check_name(name)
    scope = outermost(prefixes)
    try:
        check_scope(bucket, scope)
        moment = None if as_of is None else parse_moment(as_of)
        if moment and moment > datetime.now(UTC):
            raise ValueError(f"{moment.isoformat()} is in the future")
    except ValueError as error:
        raise SnapshotError("InvalidArgument", f"Cannot create {name}: {error}.", 400) from None
    existing = cache.store.volume.snapshots.all().get(name)
    if existing and (existing.info.bucket, existing.info.prefixes) != (bucket, scope):
        raise name_taken(name)
    return SnapshotInfo(
        name, bucket, scope, time.time(), as_of=moment.isoformat() if moment else None
    )


async def create_snapshot(cache: Cache, plan: SnapshotInfo, progress: Progress) -> Made:
    origin = cache.buckets.get(plan.bucket).origin
    versions = bool(plan.as_of) or await origin.keeps_versions(plan.bucket) is not False
    reason = "" if versions else "The bucket does not keep versions."
    try:
        made = await _create(cache, origin, plan, progress, versions=versions)
    except (VersionsRefusedError, _VersionsUnreadableError) as error:
        if plan.as_of:
            message = f"A snapshot as of a past time needs versions. {error.message}"
            raise SnapshotError("VersionsRequired", message, 400) from None
        reason, progress.objects, progress.bytes = error.message, 0, 0
        made = await _create(cache, origin, plan, progress, versions=False)
    info = made.snapshot
    if not info.objects:
        made.warnings.append("The snapshot is empty: no object lies under its prefixes.")
    elif loose := info.objects - info.versioned_objects:
        which = f"{loose:,} of {info.objects:,} objects are frozen by ETag alone"
        made.warnings.append(f"{reason} {which}, and so are {_WHILE_CACHED}.".lstrip())
    return made


async def _create(
    cache: Cache, origin: Origin, plan: SnapshotInfo, progress: Progress, *, versions: bool
) -> Made:
    probe = _Probe(origin, plan.bucket)
    async with (
        Draft(cache.store, plan).open() as draft,
        aclosing(_inventory(origin, plan, versions=versions)) as pages,
    ):
        async for page in pages:
            try:
                check_objects(plan, page)
            except ValueError as error:
                raise _unfit(error) from None
            await probe.try_some(page)
            await draft.add(page)
            progress.count(page)
        return await draft.publish()


async def _inventory(origin: Origin, plan: SnapshotInfo, *, versions: bool) -> FrozenPages:
    as_of = parse_moment(plan.as_of) if plan.as_of else None
    for prefix in plan.prefixes:
        pages = take_inventory(origin, plan.bucket, prefix, versions=versions, as_of=as_of)
        async with aclosing(pages):
            async for page in pages:
                yield [freeze(listed, versions=versions) for listed in page]
    for key in plan.folder_keys:
        yield await find_folder_key(origin, plan.bucket, key, versions=versions, as_of=as_of)


class _Probe:
    """Tries one object with a version id and one without, as a read through the snapshot would."""

    def __init__(self, origin: Origin, bucket: str) -> None:
        self._origin, self._bucket = origin, bucket
        self._tries_left = {True: _MOST_PROBES, False: _MOST_PROBES}

    async def try_some(self, page: list[FrozenObject]) -> None:
        for frozen in page:
            if self._tries_left[kind := bool(frozen.version_id)]:
                self._tries_left[kind] -= 1
                if await self._is_readable(frozen):
                    self._tries_left[kind] = 0

    async def _is_readable(self, frozen: FrozenObject) -> bool:
        """False if the object has changed since it was listed, which says nothing of the store."""
        try:
            ref = ObjectRef(self._bucket, frozen.key, frozen.version_id)
            found = (await self._origin.head(ref, fresh=True)).attributes
        except NotFoundError:
            return False
        except OriginError as error:
            if frozen.version_id and error.status in _REFUSALS:
                raise _VersionsUnreadableError(error) from None
            raise
        if frozen.is_held_by(found.size, found.etag):
            return True
        again = await find_version(self._origin, self._bucket, frozen.key, versions=False)
        if again and frozen.is_held_by(again.attributes.size, again.attributes.etag):
            raise _unfit(
                f"the origin lists {frozen.key!r} with the ETag {frozen.etag} and {frozen.size} "
                f"bytes, but its HEAD has {found.etag or 'none'} and {found.size}"
            )
        return False


def _unfit(cause: object) -> SnapshotError:
    return SnapshotError("CannotFreeze", f"These objects cannot be frozen: {cause}.")
