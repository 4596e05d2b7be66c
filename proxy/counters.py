"""Counts that hold across workers. They are made before the fork, and last as long as the server.

Each worker has a region of shared memory that it alone writes: integers, and the names of the
series that they count. So counting takes no lock, and any worker can add the regions up by name.
"""

import mmap
from collections import Counter

import msgspec

# A metric's name, followed by the values of its labels.
Series = tuple[str, ...]

_MAX_SERIES = 2**14
_NAME_BYTES = 2**22  # only the pages that are written take memory
_decode_names = msgspec.json.Decoder(Series).decode_lines


def shared_integers(count: int) -> "memoryview[int]":
    """Zeros that forked processes see alike. Each is read and written whole, without a lock."""
    return memoryview(mmap.mmap(-1, count * 8)).cast("q")


class _Region:
    def __init__(self) -> None:
        self.cells = shared_integers(_MAX_SERIES)
        self._names = mmap.mmap(-1, _NAME_BYTES)
        self._names_end = shared_integers(1)

    def names(self) -> list[Series]:
        """In the order of their cells."""
        return _decode_names(self._names[: self._names_end[0]])

    def append(self, series: Series) -> None:
        line = msgspec.json.encode(series) + b"\n"
        start = self._names_end[0]
        self._names[start : start + len(line)] = line
        # Last, so that neither a reader nor a worker's replacement finds half a name.
        self._names_end[0] = start + len(line)


class Tally:
    """One worker's counts: `cells[place] += n`. Whoever names series must bound their labels."""

    def __init__(self, region: _Region) -> None:
        self.cells = region.cells
        self._region = region
        self.places = {series: place for place, series in enumerate(region.names())}

    def place(self, *series: str) -> int:
        if series not in self.places:
            if len(self.places) == _MAX_SERIES:
                raise OverflowError(f"there is no room to count {series}")
            self._region.append(series)
            self.places[series] = len(self.places)
        return self.places[series]

    def add(self, series: Series, amount: int = 1) -> None:
        self.cells[self.places.get(series) or self.place(*series)] += amount


class Counters:
    def __init__(self, workers: int) -> None:
        self._regions = [_Region() for _ in range(workers)]

    def tally(self, worker: int) -> Tally:
        """Take over that worker's region, with whatever its predecessors counted."""
        return Tally(self._regions[worker])

    def totals(self, metric: str = "") -> Counter[Series]:
        """Of all series, or of those of one metric."""
        totals: Counter[Series] = Counter()
        for region in self._regions:
            counts = zip(region.names(), region.cells, strict=False)
            totals.update({name: count for name, count in counts if metric in ("", name[0])})
        return totals
