"""An origin as a snapshot shows it: frozen under its prefixes, and as it is elsewhere."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from typing import TypeVar

from proxy.cache.snapshots import listing
from proxy.cache.snapshots.errors import GONE_STATUSES, VersionGoneError, not_in_snapshot
from proxy.cache.snapshots.relay import relay_through
from proxy.errors import ObjectChangedError, OriginError
from proxy.origin.facade.cloud import invalid_range
from proxy.origin.forwarding import ForwardingOrigin
from proxy.origin.protocol import (
    Answer,
    Call,
    Download,
    ObjectInfo,
    ObjectRef,
    Origin,
    Pages,
)
from proxy.origin.ranges import ByteRange
from proxy.store.snapshots.model import FrozenObject
from proxy.store.snapshots.snapshot import Snapshot

T = TypeVar("T")


def frozen_at(snapshot: Snapshot, ref: ObjectRef) -> FrozenObject | None:
    """None if the snapshot has no say. Raises `NotFoundError` for a key that it lacks."""
    if not snapshot.covers(ref.key):
        return None
    frozen = snapshot.find(ref.key)
    if not ref.version_id:
        if frozen is None:
            raise not_in_snapshot(ref.key)
        return frozen
    # Some clients ask for the version that they were shown. Any other is read as ever.
    return frozen if frozen and ref.version_id in (frozen.version_id, frozen.kept_id) else None


class SnapshotOrigin(ForwardingOrigin):
    """`list_page` stays the origin's own, since that is how snapshots are made and compared."""

    def __init__(self, origin: Origin, snapshot: Snapshot, *, only_frozen: bool = False) -> None:
        """With `only_frozen`, its listings have nothing but the snapshot's own objects."""
        super().__init__(origin)
        self._snapshot = snapshot
        self._only_frozen = only_frozen

    async def head(self, ref: ObjectRef, *, fresh: bool = False) -> ObjectInfo:
        frozen = frozen_at(self._snapshot, ref)
        if frozen is None:
            return await self._origin.head(ref, fresh=fresh)

        async def ask(version: ObjectRef, fresh: bool) -> ObjectInfo:
            found = await self._origin.head(version, fresh=fresh)
            _require(frozen, found)
            return found

        return await self._in_its_version(ref, frozen, ask)

    async def get(
        self,
        ref: ObjectRef,
        byte_range: ByteRange | None = None,
        *,
        pin: str | None = None,
        fresh: bool = False,
    ) -> Download:
        frozen = frozen_at(self._snapshot, ref)
        if frozen is None:
            return await self._origin.get(ref, byte_range, pin=pin, fresh=fresh)
        if byte_range and frozen.size and not byte_range.within(frozen.size):
            raise invalid_range(frozen.size)  # or the origin's refusal would pass for a change
        wanted = byte_range if frozen.size else None

        async def ask(version: ObjectRef, fresh: bool) -> Download:
            condition = None if version.version_id else self._origin.pin_for(frozen.etag)
            download = await self._origin.get(version, wanted, pin=condition, fresh=fresh)
            try:
                _require(frozen, download.info)
            except ObjectChangedError:
                download.close()
                raise
            return download

        return await self._in_its_version(ref, frozen, ask)

    def list(
        self, bucket: str, prefix: str, *, start_after: str = "", fresh: bool = False
    ) -> Pages:
        if self._only_frozen:
            return listing.frozen_pages(self._snapshot, prefix, start_after)
        return listing.list_pages(
            self._snapshot, self._origin, bucket, prefix, start_after=start_after, fresh=fresh
        )

    def relay(self, call: Call) -> AbstractAsyncContextManager[Answer]:
        return relay_through(self._snapshot, self._origin, call)

    async def close(self) -> None:
        """The origin is shared, and the registry's to close."""

    async def _in_its_version(
        self, ref: ObjectRef, frozen: FrozenObject, ask: Callable[[ObjectRef, bool], Awaitable[T]]
    ) -> T:
        """By the version id, and failing that by the ETag: we may lack the right to read versions.

        An origin that is itself a cache must validate the second, or an older copy could fail it.
        """
        cause = ""
        for version_id in dict.fromkeys([frozen.version_id, ""]):
            try:
                return await ask(ref._replace(version_id=version_id), not version_id)
            except ObjectChangedError:
                cause = "it has changed, or been deleted"
            except OriginError as error:
                # A version id that another bucket gave may be malformed in this one.
                is_unusable_id = bool(version_id) and error.status in (400, 501)
                if error.status not in GONE_STATUSES and not is_unusable_id:
                    raise
                cause = f"it answers {error.status} {error.code}"
        raise VersionGoneError(self._snapshot.info, frozen, cause)


def _require(frozen: FrozenObject, found: ObjectInfo) -> None:
    """Not every store honours If-Match."""
    if not frozen.is_held_by(found.attributes.size, found.attributes.etag):
        raise ObjectChangedError
