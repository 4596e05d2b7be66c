"""Hit rates through a real server, counted in the bytes that its origin did not have to send."""

import pytest

from tests.support.payloads import payload
from tests.support.traces import epochs

BLOCK = 2**14
COUNT = 48
# Blocks in an object, and how they are read.
SHAPES = {
    "small objects": (2, None),
    "whole shards": (20, None),
    "interleaved ranges": (4, 4),
}


class Job:
    """A dataset, and a cache that holds `share` of it beside its index."""

    def __init__(self, make_world, shape, share=0.5, *, policy="epoch", **options):
        self.blocks, self.interleaved = SHAPES[shape]
        self.body = payload(self.blocks * BLOCK)
        held = int(share * COUNT) * len(self.body)
        size = held + max(held // 31, 2**17) + 2**17 + len(self.body) // 4
        cache = {"size": size, "block_size": BLOCK, "policy": policy}
        self.world = make_world(cache=cache, **options)

    def hit_rates(self, count, objects=range(COUNT), seed=1):
        for number in objects:
            self.world.put(str(number), self.body)
        ranges = {"blocks": self.blocks, "interleaved": self.interleaved}
        traces = epochs(objects, count, seed=seed, **ranges if self.interleaved else {})
        return [self.hit_rate(trace) for trace in traces]

    def hit_rate(self, trace):
        self.world.origin.forget_calls()
        for number, block in trace:
            if self.interleaved:
                start, stop = block * BLOCK, (block + 1) * BLOCK
                assert self.read(number, start, stop) == self.body[start:stop]
            else:
                assert self.world.get(str(number)).served[1] == self.body
        return 1 - len(self.world.origin.calls) / len(trace)

    def read(self, number, start, stop):
        return self.world.get_range(str(number), start, stop).served[1]


@pytest.mark.parametrize("share", [0.25, 0.5, 0.75])
@pytest.mark.parametrize("shape", SHAPES)
def test_shuffled_epochs_hit_the_share_that_fits(make_world, shape, share):
    job = Job(make_world, shape, share)
    rates = job.hit_rates(3)
    assert 0.95 * share <= min(rates[1:]) <= max(rates) <= 1.2 * share
    assert job.world.disk_use() <= job.world.settings.cache.size


def test_lru_is_an_option(make_world):
    assert max(Job(make_world, "small objects", policy="lru").hit_rates(3)) < 0.3


def test_a_new_dataset_is_at_the_bound_by_its_fourth_epoch(make_world):
    job = Job(make_world, "small objects")
    job.hit_rates(3)
    assert job.hit_rates(4, range(100, 100 + COUNT))[-1] >= 0.95 * 0.5


def test_a_full_cache_that_has_restarted_takes_new_data_at_once(make_world):
    job = Job(make_world, "small objects")
    job.hit_rates(2)
    job.world.restart()
    assert job.hit_rates(2, range(100, 120)) == [0, 1]


def test_a_job_that_goes_on_after_a_restart_is_at_the_bound_by_its_third_epoch(make_world):
    job = Job(make_world, "small objects")
    job.hit_rates(2)
    job.world.restart()
    assert job.hit_rates(3, seed=2)[-1] >= 0.95 * 0.5


@pytest.mark.parametrize("shape", ["small objects", "interleaved ranges"])
def test_two_workers_share_one_policy(make_world, shape):
    job = Job(make_world, shape, process=True, server={"workers": 2})
    assert min(job.hit_rates(3)[1:]) >= 0.95 * 0.5


def test_the_rest_of_a_refused_visit_fetches_exact_ranges(make_world, monkeypatch):
    monkeypatch.setattr("proxy.store.eviction.epochs._REFUSAL_NS", 10**12)
    job = Job(make_world, "whole shards")
    job.hit_rates(2)
    world = job.world
    key = next(key for key in map(str, range(COUNT)) if world.head(key).cache == "MISS")
    most = len(job.body) - BLOCK  # more than the room that is left over
    assert world.get_range(key, 0, most).served == ("BYPASS", job.body[:most])
    world.origin.forget_calls()
    assert world.get_range(key, most, most + 9).served == ("BYPASS", job.body[most : most + 9])
    assert [call.headers["range"] for call in world.origin.calls] == [f"bytes={most}-{most + 8}"]
