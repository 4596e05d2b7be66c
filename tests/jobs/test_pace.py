import pytest

from proxy.cache.prefetch.pace import next_gap

STEP_SECONDS = 0.0004


def settled_rate(readers_share):
    """A job's steps a second, in a worker that readers keep busy for this share of the time."""
    gap = 0.002
    for _ in range(100):
        gap = next_gap(gap, min(readers_share + STEP_SECONDS / gap, 1))
    return 1 / gap


@pytest.mark.parametrize("readers_share", [0.05, 0.3, 0.5])
def test_a_job_takes_the_room_that_readers_leave_less_a_margin(readers_share):
    busy = readers_share + settled_rate(readers_share) * STEP_SECONDS
    assert busy == pytest.approx(0.7, abs=0.01)


def test_a_job_makes_headway_beside_readers_who_leave_no_room():
    assert settled_rate(1) == pytest.approx(200)
