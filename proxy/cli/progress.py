"""A progress bar of objects and bytes, on standard error if that is a terminal."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from math import ceil
from typing import TYPE_CHECKING

from proxy.cli.output import Units, format_size

if TYPE_CHECKING:
    from rich.progress import Progress


@dataclass
class Tally:
    objects: int = 0
    bytes: int = 0
    failed: int = 0
    total_objects: int | None = None
    total_bytes: int | None = None  # if this is known, the bar measures bytes
    counts_objects: bool = True  # false for a single file
    remark: str = ""


class Bar:
    def __init__(self, units: Units, *, wanted: bool = True) -> None:
        self._units = units
        self._display = _make_display() if wanted and sys.stderr.isatty() else None
        if self._display:
            self._task = self._display.add_task("", total=None)

    def __enter__(self) -> "Bar":
        if self._display:
            self._display.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._display:
            self._display.stop()

    @contextmanager
    def hidden(self) -> Iterator[None]:
        self.__exit__()
        yield
        self.__enter__()

    def show(self, tally: Tally, seconds: float) -> None:
        if not self._display:
            return
        done = tally.bytes if tally.total_bytes else tally.objects
        total = tally.total_bytes or tally.total_objects
        figures = self._figures(tally, seconds)
        if done and total and done <= total:
            figures += f"  {timedelta(seconds=ceil(seconds * (total - done) / done))} left"
        self._display.update(self._task, completed=done, total=total, description=figures)

    def _figures(self, tally: Tally, seconds: float) -> str:
        total = "" if tally.total_objects is None else f"/{tally.total_objects:,}"
        failed = f", {tally.failed:,} failed" if tally.failed else ""
        size = format_size(tally.bytes, self._units)
        rate = format_size(tally.bytes / seconds if seconds > 0 else 0, self._units)
        objects = f"{tally.objects:,}{total} objects{failed}  " if tally.counts_objects else ""
        return f"{objects}{size}  {rate}/s" + (f"  {tally.remark}" if tally.remark else "")


def _make_display() -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    return Progress(
        BarColumn(bar_width=20),
        TextColumn("{task.description}"),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
