"""What a read does with a cached copy. Times are nanoseconds, on any one clock."""

from dataclasses import dataclass

from proxy.freshness.attributes import Attributes
from proxy.freshness.comparison import Verdict, compare
from proxy.freshness.properties import Properties


@dataclass(frozen=True, slots=True)
class Serve:
    verdict: Verdict


@dataclass(frozen=True, slots=True)
class Refetch:
    verdict: Verdict


@dataclass(frozen=True, slots=True)
class Missing:
    drop: bool  # whether the copy is deleted too


Decision = Serve | Refetch | Missing


def oldest_good_check(properties: Properties, *, latest: bool, arrived_at: int) -> int:
    """A copy may be served unasked if a request sent at or after this time vouches for it."""
    if latest:
        return arrived_at
    if properties.validates:
        return arrived_at - int(properties.max_age * 1e9)
    return 0


def decide(
    cached: Attributes, remote: Attributes | None, properties: Properties, *, same_source: bool
) -> Decision:
    """Judge a copy by the origin's answer, which is None for "no such object"."""
    if remote is None:
        return Missing(drop=properties.synchronize)
    verdict = compare(cached, remote, same_source=same_source, min_matches=properties.min_matches)
    return Serve(verdict) if verdict.same else Refetch(verdict)
