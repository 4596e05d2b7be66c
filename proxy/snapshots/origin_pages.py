"""What the origin has under a snapshot's prefixes, in a snapshot's terms."""

from contextlib import aclosing
from datetime import datetime

from proxy.errors import OriginError
from proxy.origin.inventory.taking import find_version
from proxy.origin.protocol import Listed, Origin
from proxy.snapshots.pages import FrozenPages
from proxy.store.snapshots.model import FrozenObject, SnapshotInfo


def freeze(listed: Listed, *, versions: bool) -> FrozenObject:
    attributes = listed.attributes
    etag, version = listed.etag or attributes.etag, attributes.version if versions else None
    return FrozenObject(
        listed.key, attributes.size, etag or "", listed.last_modified, version or ""
    )


async def find_folder_key(
    origin: Origin, bucket: str, key: str, *, versions: bool, as_of: datetime | None = None
) -> list[FrozenObject]:
    """The object `a` beside the folder `a/`, if there is one."""
    try:
        listed = await find_version(origin, bucket, key, versions=versions, as_of=as_of)
    except OriginError as error:
        if error.status != 403:  # a policy that allows `a/*` alone hides it from readers too
            raise
        return []
    return [freeze(listed, versions=versions)] if listed else []


async def current_pages(origin: Origin, info: SnapshotInfo) -> FrozenPages:
    """In key order."""
    for start in sorted([*info.prefixes, *info.folder_keys]):
        if start not in info.prefixes:
            yield await find_folder_key(origin, info.bucket, start, versions=False)
            continue
        async with aclosing(origin.list(info.bucket, start, fresh=True)) as pages:
            async for page in pages:
                yield [freeze(listed, versions=False) for listed in page]
