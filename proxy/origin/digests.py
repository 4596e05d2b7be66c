"""The checksums that origins give, and the check of a download against them."""

import hashlib
from collections.abc import Callable, Iterable
from functools import partial
from typing import Protocol

import crc32c
import xxhash
from awscrt import checksums
from zlib_ng import zlib_ng

from proxy.errors import ChecksumError
from proxy.origin.protocol import Digest

Bytes = bytes | bytearray | memoryview


class Hasher(Protocol):
    def update(self, data: Bytes, /) -> None: ...

    def digest(self) -> bytes:
        """Big-endian: S3's headers hold the base64 of this."""


class _Crc:
    def __init__(self, extend: Callable[..., int], size: int) -> None:
        self._extend = extend
        self._size = size
        self._value = 0

    def update(self, data: Bytes, /) -> None:
        self._value = self._extend(data, self._value)

    def digest(self) -> bytes:
        return self._value.to_bytes(self._size, "big")


# By S3's names for them, cheapest first.
_HASHERS: dict[str, Callable[[], Hasher]] = {
    "crc64nvme": partial(_Crc, checksums.crc64nvme, 8),
    "crc32c": partial(_Crc, crc32c.crc32c, 4),
    "xxhash3": xxhash.xxh3_64,
    "xxhash128": xxhash.xxh3_128,
    "xxhash64": xxhash.xxh64,
    "crc32": partial(_Crc, zlib_ng.crc32, 4),  # ten times as fast as zlib's
    "sha1": partial(hashlib.sha1, usedforsecurity=False),
    "sha256": hashlib.sha256,
    "sha512": hashlib.sha512,
    "md5": partial(hashlib.md5, usedforsecurity=False),
}

# The length in bytes of each algorithm's digest.
DIGEST_SIZES = {algorithm: len(make().digest()) for algorithm, make in _HASHERS.items()}


def hasher(algorithm: str) -> Hasher:
    """A new hasher for one of the algorithms in `DIGEST_SIZES`."""
    if algorithm not in _HASHERS:
        raise ValueError(f"unknown checksum algorithm {algorithm!r}")
    return _HASHERS[algorithm]()


class Verifier:
    """Checks a whole object, fed in order, against the cheapest of its digests."""

    def __init__(self, digests: Iterable[Digest]) -> None:
        given = {digest.algorithm: digest for digest in digests}
        cheapest = next((given[name] for name in _HASHERS if name in given), None)
        self._check = (cheapest, hasher(cheapest.algorithm)) if cheapest else None

    def update(self, data: Bytes) -> None:
        if self._check:
            self._check[1].update(data)

    def verify(self) -> None:
        if self._check:
            expected, actual = self._check
            if actual.digest().hex() != expected.hex.lower():
                raise ChecksumError(expected.algorithm)
