"""Figures, their targets, and the Markdown table that shows them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import truediv
from statistics import median
from typing import Self

from bench.rounds import Turn


@dataclass(frozen=True)
class Target:
    """`holds` judges warmget's median beside the peer's."""

    text: str
    holds: Callable[[float, float], bool]


NO_TARGET = Target("none", lambda _ours, _peer: True)


def at_least_times(ratio: float) -> Target:
    return Target(f"ratio ≥ {ratio}", lambda ours, peer: ours >= ratio * peer)


def at_most_times(ratio: float) -> Target:
    return Target(f"ratio ≤ {ratio}", lambda ours, peer: ours <= ratio * peer)


def within(margin: float) -> Target:
    return Target(f"≤ peer + {margin}", lambda ours, peer: ours <= peer + margin)


def below(limit: float) -> Target:
    return Target(f"< {limit}", lambda ours, _: ours < limit)


def at_least(limit: float) -> Target:
    return Target(f"≥ {limit:g}", lambda ours, _: ours >= limit)


def exactly(value: float) -> Target:
    return Target(f"= {value}", lambda ours, _: ours == value)


@dataclass(frozen=True)
class Series:
    """One contender's value in each round, and the turns that gave them if their cost is shown."""

    values: Sequence[float]
    turns: Sequence[Turn] = ()

    @classmethod
    def of(cls, turns: Sequence[Turn], value: Callable[[Turn], float]) -> Self:
        return cls([value(turn) for turn in turns], turns)

    def __str__(self) -> str:
        low, high = min(self.values), max(self.values)
        spread = f" ({_number(low)} to {_number(high)})" if low != high else ""
        return _number(median(self.values)) + spread

    def cpu_per_request(self) -> str:
        if not self.turns:
            return "-"
        # From totals, because the kernel reports CPU time in steps of 10 ms.
        seconds = sum(turn.server_cpu for turn in self.turns)
        return _number(1e6 * seconds / sum(turn.requests for turn in self.turns))

    def load_core_busy(self) -> str:
        return f"{median(turn.load_core_busy for turn in self.turns):.0%}" if self.turns else "-"


@dataclass(frozen=True)
class Point:
    """Where a figure stands in a plot. Its values are multiplied by `scale`."""

    plot: str
    x: float
    scale: float = 1


@dataclass(frozen=True)
class Curve:
    """A whole line of a plot, for contenders that are not measured at the same points."""

    plot: str
    label: str
    points: Sequence[tuple[float, float]]


@dataclass(frozen=True)
class Figure:
    name: str
    ours: Series
    peer_name: str
    peer: Series
    target: Target
    point: Point | None = None
    # For a ratio that is close to its target, on a host whose speed drifts by more than the gap.
    by_round: bool = False
    curves: Sequence[Curve] = ()

    def row(self) -> str:
        ours, peer = median(self.ours.values), median(self.peer.values)
        if self.by_round:
            ours, peer = median(map(truediv, self.ours.values, self.peer.values)), 1
        return _row(
            self.name,
            str(self.ours),
            f"{self.peer_name}: {self.peer}",
            f"{ours / peer:.2f}" if peer else "-",
            self.target.text,
            "-" if self.target is NO_TARGET else _VERDICTS[self.target.holds(ours, peer)],
            f"{self.ours.cpu_per_request()} / {self.peer.cpu_per_request()}",
            f"{self.ours.load_core_busy()} / {self.peer.load_core_busy()}",
        )


_VERDICTS = {True: "yes", False: "**no**"}

LEGEND = (
    "Values are medians, with the lowest and highest round in brackets. For warm reads and "
    "listings the ratio is the median of each round's. The last two columns "
    "give warmget / peer. Where the load core is near 100% busy it, not the server, is the limit."
)


def table_head() -> str:
    names = ["figure", "warmget", "peer", "ratio", "target", "met"]
    names += ["server CPU, µs a request", "load core busy"]
    return f"{_row(*names)}\n{_row(*['---'] * len(names))}"


def _row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def _number(value: float) -> str:
    if value >= 100 or value == int(value):
        return f"{value:,.0f}"
    return f"{value:.2f}" if value < 10 else f"{value:.1f}"
