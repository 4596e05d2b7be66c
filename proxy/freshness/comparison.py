"""Are two sets of attributes those of the same object?

One difference means no. Otherwise the matches are counted, and the size never counts. Two are
enough. One is enough only within one source, for a version or an ETag promises nothing outside
the store that gave it. A copy that cannot be shown to be the same is treated as changed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum

from proxy.freshness import normalise
from proxy.freshness.attributes import Attributes
from proxy.freshness.normalise import WEAK


class Reason(StrEnum):
    """Why a verdict is what it is. The values are few and fixed, to serve as metric labels."""

    SIZE_DIFFERS = "size_differs"
    VERSION_DIFFERS = "version_differs"
    ETAG_DIFFERS = "etag_differs"
    XXHASH_DIFFERS = "xxhash_differs"
    MD5_DIFFERS = "md5_differs"
    CRC32C_DIFFERS = "crc32c_differs"
    NO_MATCH = "no_match"
    OTHER_SOURCE = "other_source"
    TOO_FEW_MATCHES = "too_few_matches"
    ONE_MATCH = "one_match"
    SEVERAL_MATCHES = "several_matches"


_CAVEATS = {
    Reason.OTHER_SOURCE: ", but from another source",
    Reason.TOO_FEW_MATCHES: ", but min_matches is 2",
}


@dataclass(frozen=True, slots=True)
class Verdict:
    reason: Reason
    matches: tuple[str, ...] = ()  # the kinds that were counted

    @property
    def same(self) -> bool:
        return self.reason in (Reason.ONE_MATCH, Reason.SEVERAL_MATCHES)

    @property
    def differs(self) -> bool:
        """Whether a difference was seen. With neither this nor `same`, we cannot tell."""
        return not self.matches and self.reason is not Reason.NO_MATCH

    def __str__(self) -> str:
        if not self.matches:
            return self.reason.replace("_", " ")
        count = "1 match" if len(self.matches) == 1 else f"{len(self.matches)} matches"
        return f"{count}: {', '.join(self.matches)}{_CAVEATS.get(self.reason, '')}"


def compare(
    cached: Attributes, remote: Attributes, *, same_source: bool, min_matches: int
) -> Verdict:
    if cached.size != remote.size:
        return Verdict(Reason.SIZE_DIFFERS)
    kinds_by_fact: dict[str, str] = {}
    for kind, ours, theirs in _comparable(cached, remote):
        if ours != theirs:
            return Verdict(Reason(f"{kind}_differs"))
        kinds_by_fact.setdefault(_fact(kind, ours), kind)
    matches = tuple(kinds_by_fact.values())
    return Verdict(_weigh(len(matches), same_source, min_matches), matches)


def _weigh(match_count: int, same_source: bool, min_matches: int) -> Reason:
    if match_count == 0:
        return Reason.NO_MATCH
    if match_count > 1:
        return Reason.SEVERAL_MATCHES
    if not same_source:
        return Reason.OTHER_SOURCE
    return Reason.ONE_MATCH if min_matches <= 1 else Reason.TOO_FEW_MATCHES


def _comparable(cached: Attributes, remote: Attributes) -> Iterator[tuple[str, str, str]]:
    """Each kind that says something for or against, with its two values."""
    if cached.version and remote.version:
        yield "version", cached.version, remote.version
    if cached.etag and remote.etag and not _equal_but_weak(cached.etag, remote.etag):
        yield "etag", cached.etag, remote.etag
    if cached.xxhash and remote.xxhash:
        yield "xxhash", cached.xxhash, remote.xxhash
    if (ours := _md5(cached, remote)) and (theirs := _md5(remote, cached)):
        yield "md5", ours, theirs
    if cached.crc32c and remote.crc32c and ("-" in cached.crc32c) == ("-" in remote.crc32c):
        yield "crc32c", cached.crc32c, remote.crc32c


def _equal_but_weak(ours: str, theirs: str) -> bool:
    is_weak = ours.startswith(WEAK) or theirs.startswith(WEAK)
    return is_weak and ours.removeprefix(WEAK) == theirs.removeprefix(WEAK)


def _md5(side: Attributes, other: Attributes) -> str | None:
    """An ETag that equals the other side's MD5 is an MD5. One that does not may be anything."""
    if side.md5 is None and other.md5 and normalise.md5(side.etag) == other.md5:
        return other.md5
    return side.md5


def _fact(kind: str, value: str) -> str:
    """One spelling for an ETag and for the version or MD5 that it repeats."""
    if kind in ("xxhash", "crc32c"):
        return f"{kind} {value}"
    opaque = normalise.etag(value) or value
    return normalise.md5(opaque) or opaque
