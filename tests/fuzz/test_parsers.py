"""The fuzz targets, on seeded damage to inputs that are known to be good."""

from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fuzz.targets import TARGETS, TOKENS
from tests.support.scale import SCALE

insertions = st.sampled_from(TOKENS) | st.binary(max_size=2)


@st.composite
def damaged(draw, seeds):
    data = draw(st.sampled_from(seeds))
    for _ in range(draw(st.integers(0, 3))):
        line_starts = [0, *(place + 1 for place, byte in enumerate(data) if byte == ord("\n"))]
        place = draw(st.integers(0, len(data)) | st.sampled_from(line_starts))
        inserted = draw(insertions)
        # Overwriting keeps the length, by which the lane finds its patterns.
        removed = draw(st.sampled_from([0, len(inserted), 1]))
        data = data[:place] + inserted + data[place + removed :]
    return data


@pytest.mark.timeout(120 * SCALE)
@pytest.mark.parametrize("name", TARGETS)
def test_a_parser_refuses_damaged_input_or_reads_it_rightly(name):
    check, seeds = TARGETS[name]
    accepted = Counter()

    @settings(max_examples=300 * SCALE)
    @given(damaged(seeds))
    def run(data):
        accepted[check(data)] += 1

    run()
    assert accepted[True] and accepted[False]
