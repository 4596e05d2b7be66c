"""Samples as SVG paths, in a box of 1000 by 100 whose right edge is now. No I/O and no clock."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from proxy.server.status.history import Sample

_SPANS_IN_MINUTES = (2, 10, 30, 60)


class Trace(NamedTuple):
    line: str
    area: str
    latest: float | None


class Charts(NamedTuple):
    minutes: int
    top_rate: int  # in bytes a second
    hit_rate: Trace
    served: Trace
    fetched: Trace


def draw(samples: Sequence[Sample]) -> Charts:
    ages = [(samples[-1].at - sample.at) / 60e9 for sample in samples]
    minutes = next((span for span in _SPANS_IN_MINUTES if span >= ages[0]), _SPANS_IN_MINUTES[-1])
    edges = [max(1000 * (1 - age / minutes), 0) for age in ages]
    steps = [
        Sample(*(new - old for old, new in zip(*pair, strict=True))) for pair in pairwise(samples)
    ]
    hit_rates = [step.hits / step.requests if step.requests else None for step in steps]
    served = [step.served_bytes * 1e9 / step.at for step in steps]
    fetched = [step.fetched_bytes * 1e9 / step.at for step in steps]
    top = 1 << math.ceil(math.log2(max(1024, *served, *fetched)))
    return Charts(
        minutes,
        top,
        _trace(edges, hit_rates, 1),
        _trace(edges, served, top),
        _trace(edges, fetched, top),
    )


def _trace(edges: Sequence[float], values: Sequence[float | None], top: float) -> Trace:
    """A step for each value, and a gap where there is none."""
    line, area, is_joined = [], [], False
    for (left, right), value in zip(pairwise(edges), values, strict=True):
        height = 100 * (1 - (value or 0) / top)
        area.append(f"V{height:.1f}H{right:.1f}")
        if value is not None:
            line.append(area[-1] if is_joined else f"M{left:.1f} {height:.1f}H{right:.1f}")
        is_joined = value is not None
    return Trace("".join(line), f"M{edges[0]:.1f} 100{''.join(area)}V100Z", values[-1])
