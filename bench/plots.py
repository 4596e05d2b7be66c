"""Plots of a run's own figures, with a line for each contender."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from statistics import median
from typing import Any

from bench.figures import Figure
from bench.objects import KIB, size_name

HIT_RATE, THROUGHPUT, UTILISATION = "hit-rate", "throughput", "utilisation"

Lines = dict[str, dict[float, float]]


def draw(figures: Iterable[Figure], folder: Path) -> None:
    """Write an SVG file for each plot that has any points."""
    import matplotlib.figure  # slow to load, and seldom needed

    folder.mkdir(parents=True, exist_ok=True)
    for name, lines in _lines_by_plot(figures).items():
        canvas = matplotlib.figure.Figure(figsize=(6, 3.8), layout="constrained")
        axes = canvas.subplots()
        for (label, points), marker in zip(lines.items(), "osx^vD", strict=False):
            axes.plot(*zip(*sorted(points.items()), strict=True), marker=marker, label=label)
        _FRAMES[name](axes, sorted({x for points in lines.values() for x in points}))
        axes.grid(alpha=0.3)
        axes.legend()
        # Text stays text, and the same figures give the same file.
        with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": name}):
            canvas.savefig(folder / f"{name}.svg", metadata={"Date": None})


def _lines_by_plot(figures: Iterable[Figure]) -> dict[str, Lines]:
    plots: dict[str, Lines] = defaultdict(lambda: defaultdict(dict))
    for figure in figures:
        if point := figure.point:
            for label, series in (("warmget", figure.ours), (figure.peer_name, figure.peer)):
                plots[point.plot][label].setdefault(point.x, median(series.values) * point.scale)
        for curve in figure.curves:
            plots[curve.plot][curve.label] = dict(curve.points)
    return plots


def _frame_hit_rate(axes: Any, _shares: list[float]) -> None:
    axes.plot([0, 100], [0, 100], color="grey", linestyle=":", label="the bound")
    axes.set(title="Shuffled epochs, from the second on", xlim=(0, 100), ylim=(0, 100))
    axes.set(xlabel="cache size, % of the dataset", ylabel="hit rate, %")


def _frame_throughput(axes: Any, sizes: list[float]) -> None:
    axes.set(title="Warm reads on one core", xscale="log", yscale="log")
    axes.set(xlabel="object size", ylabel="MiB/s")
    axes.set_xticks(sizes, [size_name(int(size * KIB)) for size in sizes])
    axes.set_xticks([], minor=True)


def _frame_utilisation(axes: Any, rates: list[float]) -> None:
    axes.axhline(90, color="grey", linestyle=":")
    axes.set(title="Accelerator utilisation, in the worst epoch", xscale="log", ylim=(0, 102))
    axes.set(xlabel="samples a second that the accelerator can take", ylabel="utilisation, %")
    ticks = [tick for tick in (50, 100, 200, 300, 500, 800, 1500, 3000) if tick > rates[0] / 2]
    axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
    axes.set_xticks([], minor=True)


_FRAMES = {
    HIT_RATE: _frame_hit_rate,
    THROUGHPUT: _frame_throughput,
    UTILISATION: _frame_utilisation,
}
