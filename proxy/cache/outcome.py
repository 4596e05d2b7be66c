"""How a read was answered: the value of its `X-Cache` header."""

from enum import StrEnum


class Outcome(StrEnum):
    HIT = "HIT"  # from the cache, without asking the origin
    VALIDATED = "VALIDATED"  # from the cache, once the origin agreed
    REFRESHED = "REFRESHED"  # from the origin, because the copy was out of date
    MISS = "MISS"  # from the origin
    PARTIAL = "PARTIAL"  # some blocks from each
    BYPASS = "BYPASS"  # from the origin, and not stored
