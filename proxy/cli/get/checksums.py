"""`get --checksum`: the bytes that arrived, against all that their headers say of them."""

from collections.abc import Iterable

from proxy.cli.errors import CommandError
from proxy.freshness import normalise
from proxy.origin.digests import hasher
from proxy.origin.protocol import Digest
from proxy.origin.s3.headers import describe


class Audit:
    """The origin's own checksums bind. An ETag need not be an MD5, and an xxhash in user metadata
    can outlive the bytes that it described, so those two can confirm a download but not fail it.
    """

    def __init__(self, headers: Iterable[tuple[str, str]], size: int) -> None:
        raw = [(name.encode("latin-1"), value.encode("latin-1")) for name, value in headers]
        info = describe(raw, size)
        self._binding = info.digests
        self._hints: dict[str, Digest] = {}
        if xxhash := info.attributes.xxhash:
            self._hints["the xxhash in its metadata"] = Digest("xxhash64", xxhash)
        if not self._binding and (md5 := normalise.md5(info.attributes.etag)):
            self._hints["its ETag"] = Digest("md5", md5)
        digests = [*self._binding, *self._hints.values()]
        self._hashers = {digest.algorithm: hasher(digest.algorithm) for digest in digests}

    def update(self, data: bytes) -> None:
        for each in self._hashers.values():
            each.update(data)

    def confirmed(self) -> list[str]:
        """The algorithms that vouch for the bytes. Raises if one that binds does not."""
        for digest in self._binding:
            if not self._holds(digest):
                raise CommandError(f"the bytes do not match the object's {digest.algorithm}")
        digests = filter(self._holds, [*self._binding, *self._hints.values()])
        return sorted({digest.algorithm for digest in digests})

    def doubt(self) -> str:
        if failed := [name for name, digest in self._hints.items() if not self._holds(digest)]:
            return f"the bytes do not match {' or '.join(failed)}, which may not be their checksum"
        return "" if self._hashers else "not verified: the origin gives no checksum of the whole"

    def _holds(self, digest: Digest) -> bool:
        return self._hashers[digest.algorithm].digest().hex() == digest.hex.lower()
