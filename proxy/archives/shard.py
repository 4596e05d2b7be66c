"""Reading one version of a shard, and no other."""

from collections.abc import Callable
from typing import NamedTuple

from proxy.archives.model import UnsupportedShardError
from proxy.cache.cache import Cache
from proxy.cache.outcome import Outcome
from proxy.cache.reading.read import Read
from proxy.origin.protocol import ObjectRef
from proxy.origin.ranges import ByteRange
from proxy.store.model.description import Description


class Version(NamedTuple):
    source: str
    key: str
    size: int
    etag: str | None
    version_id: str | None

    @classmethod
    def of(cls, source: str, key: str, description: Description) -> "Version":
        attributes = description.facts.attributes
        return cls(source, key, description.size, attributes.etag, attributes.version)


class OtherVersionError(Exception):
    """The shard is not the version that was expected. None of its bytes have been used."""

    def __init__(self, found: Version) -> None:
        self.found = found


class Shard:
    """One request's way to a shard. Each read through it is as fresh as a plain one would be."""

    def __init__(self, cache: Cache, ref: ObjectRef, *, latest: bool, snapshot: str) -> None:
        self.cache = cache
        self.ref = ref
        self.snapshot = snapshot
        self.source = cache.views.get(ref.bucket, snapshot, latest=latest).source
        self._latest = latest

    async def head(self) -> tuple[Version, Description, Outcome]:
        found = await self.cache.head(self.ref, latest=self._latest, snapshot=self.snapshot)
        return self._version(found[0]), *found

    async def open(
        self,
        version: Version,
        byte_range: ByteRange | None,
        wanted: Callable[[Description], bool] = lambda _: True,
    ) -> Read:
        """Raises `OtherVersionError`."""
        read = await self.cache.get(
            self.ref,
            byte_range,
            latest=self._latest,
            snapshot=self.snapshot,
            wanted=lambda found: self._version(found) == version and wanted(found),
        )
        try:
            if (found := self._version(read.description)) != version:
                raise OtherVersionError(found)
        except BaseException:
            read.close()
            raise
        return read

    def _version(self, description: Description) -> Version:
        if description.facts.pin is None:
            raise UnsupportedShardError("has no strong ETag or version to tie its index to")
        return Version.of(self.source, self.ref.key, description)
