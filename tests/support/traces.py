"""Seeded orders of reading. A read is an object's number and one of its blocks."""

import itertools
import random


def epochs(objects, count, *, blocks=1, interleaved=1, footer_first=False, seed=1):
    """Each epoch reads every block once, `interleaved` objects at a time."""
    shuffler = random.Random(seed)
    order = [blocks - 1, *range(blocks - 1)] if footer_first else range(blocks)
    for _ in range(count):
        shuffled = shuffler.sample(objects, len(objects))
        yield [
            (number, block)
            for first in range(0, len(shuffled), interleaved)
            for block in order
            for number in shuffled[first : first + interleaved]
        ]


def zipf(objects, exponent, length):
    weights = itertools.accumulate(1 / rank**exponent for rank in range(1, len(objects) + 1))
    chosen = random.Random(objects[0]).choices(objects, cum_weights=list(weights), k=length)
    return [(number, 0) for number in chosen]


def joined(traces):
    return list(itertools.chain.from_iterable(traces))
