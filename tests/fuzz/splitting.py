"""Cutting a byte stream into the reads that a socket might give."""

import itertools
import random


def cut_at(data, places):
    bounds = sorted({0, *places, len(data)})
    return [data[start:stop] for start, stop in itertools.pairwise(bounds)]


def splittings(data):
    """Whole, by line, by byte and at random. They depend on the data alone, so failures repeat."""
    scattered = random.Random(data).choices(range(len(data) + 1), k=3)
    by_byte = cut_at(data, range(min(len(data), 256)))
    return [[data], data.splitlines(keepends=True), by_byte, cut_at(data, scattered)]
