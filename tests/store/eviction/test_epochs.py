"""The real policy over long traces, with a dictionary in place of the index."""

import itertools
import random
from collections import OrderedDict

import pytest

from proxy.origin.protocol import ObjectRef
from proxy.store.eviction.epochs import EpochPolicy
from proxy.store.eviction.history import SLOTS, History
from proxy.store.eviction.policy import Policy
from proxy.store.shared.recency import Recency
from tests.support.traces import epochs, joined, zipf

SHARES = [0.25, 0.5, 0.75]
SHAPES = {
    "small objects": (2000, {}),
    "few objects": (200, {}),
    "shards in ranges": (100, {"blocks": 8}),
    "interleaved shards": (100, {"blocks": 16, "interleaved": 4}),
    "footers first": (100, {"blocks": 8, "interleaved": 4, "footer_first": True}),
}


class Model:
    """A cache of so many blocks, which calls the policy as the store does."""

    def __init__(self, capacity, *, lru=False, slots=SLOTS):
        self.recency = Recency()
        self.policy = Policy(self.recency) if lru else EpochPolicy(self.recency, History(slots))
        self.free = int(capacity)
        self.entries = OrderedDict()
        self.ids = itertools.count(1)

    def hit_rate(self, trace):
        return sum(self.read(ObjectRef("data", str(key)), at) for key, at in trace) / len(trace)

    def read(self, ref, block):
        if ref in self.entries:
            entry_id, blocks = self.entries[ref]
            self.entries.move_to_end(ref)
            self.policy.on_read(entry_id, block)
            if block in blocks:
                return True
            if self.take_block(ref, None):
                blocks.add(block)
        elif self.take_block(ref, block):
            entry_id = next(self.ids)
            self.entries[ref] = entry_id, {block}
            self.policy.on_insert(entry_id, ref)
            self.recency.touch(entry_id)
        return False

    def take_block(self, ref, offset):
        if not self.free:
            victim, (entry_id, blocks) = next(iter(self.entries.items()))
            used_at = self.recency.last_use(entry_id)
            self.policy.on_victim(entry_id)
            if not self.policy.admits(ref, offset, used_at):
                return False
            self.policy.on_evict(entry_id, victim, used_at)
            del self.entries[victim]
            self.free = len(blocks)
        self.free -= 1
        return True


@pytest.mark.parametrize("share", SHARES)
@pytest.mark.parametrize("shape", SHAPES)
def test_epochs_reach_the_bound_from_the_second_and_by_the_fourth_after_a_switch(shape, share):
    count, options = SHAPES[shape]
    cache = Model(share * count * options.get("blocks", 1))
    first = [cache.hit_rate(epoch) for epoch in epochs(range(count), 5, **options)]
    second = [cache.hit_rate(epoch) for epoch in epochs(range(count, 2 * count), 5, **options)]
    assert min(first[1:]) >= 0.95 * share
    assert min(second[3:]) >= 0.95 * share


def test_lru_falls_far_short_of_the_bound():
    cache = Model(1000, lru=True)
    assert max(cache.hit_rate(epoch) for epoch in epochs(range(2000), 3)) < 0.2


def test_a_dataset_far_larger_than_the_history_keeps_the_bound_and_can_be_replaced():
    cache = Model(8000, slots=2**11)
    first = [cache.hit_rate(epoch) for epoch in epochs(range(16000), 3)]
    second = [cache.hit_rate(epoch) for epoch in epochs(range(16000, 32000), 4)]
    assert min(*first[1:], second[3]) >= 0.95 * 0.5


def test_a_hot_file_among_the_epochs_does_not_spoil_them():
    cache = Model(1001)
    rates = [
        cache.hit_rate(joined((read, ("labels", 0)) for read in epoch))
        for epoch in epochs(range(2000), 4)
    ]
    assert min(rates[1:]) >= (1 + 0.95 * 0.5) / 2


def working_sets(size, starts):
    return joined(zipf(range(start, start + size), 0, 6 * size) for start in starts)


def sliding(size):
    chooser = random.Random(1)
    return [(step // 8 + chooser.randrange(size), 0) for step in range(15000)]


TRACES = {
    "zipf 0.6": lambda: zipf(range(4000), 0.6, 15000),
    "zipf 0.9": lambda: zipf(range(4000), 0.9, 15000),
    "zipf 1.2": lambda: zipf(range(4000), 1.2, 15000),
    "shifting zipf": lambda: joined(
        zipf(range(start, start + 4000), 0.9, 5000) for start in range(0, 16000, 4000)
    ),
    "shifting sets that fit": lambda: working_sets(480, range(0, 2400, 480)),
    "alternating sets that fit": lambda: working_sets(480, [0, 480] * 3),
    "shifting epochs that fit": lambda: joined(
        joined(epochs(range(start, start + 480), 4)) for start in range(0, 2400, 480)
    ),
    "a sliding set": lambda: sliding(300),
}


@pytest.mark.parametrize("name", TRACES)
def test_other_workloads_hit_no_less_than_under_lru(name):
    trace = TRACES[name]()
    luck = 2 / len(trace)  # where both do equally well, either may be a hit or two ahead
    assert Model(500).hit_rate(trace) >= Model(500, lru=True).hit_rate(trace) - luck


def test_alternating_working_sets_read_in_ranges_hit_no_less_than_under_lru():
    visits = working_sets(300, [0, 300] * 3)
    trace = [(number, block) for number, _ in visits for block in range(8)]
    assert Model(8 * 500).hit_rate(trace) >= Model(8 * 500, lru=True).hit_rate(trace)


@pytest.mark.parametrize("size", [520, 1000])
@pytest.mark.parametrize("run", [1, 2, 3])
def test_datasets_that_take_turns_at_runs_of_epochs_hit_no_less_than_under_lru(size, run):
    trace = joined(
        joined(epochs(range(start, start + size), run, seed=turn))
        for turn, start in enumerate([0, size] * 5)
    )
    assert Model(500).hit_rate(trace) >= Model(500, lru=True).hit_rate(trace)


def test_a_dataset_that_comes_back_is_at_the_bound_from_its_second_epoch():
    cache = Model(1000)
    cache.hit_rate(joined([*epochs(range(2000), 3), *epochs(range(2000, 4000), 3)]))
    _, second = (cache.hit_rate(epoch) for epoch in epochs(range(2000), 2, seed=2))
    assert second >= 0.95 * 0.5


def test_a_validation_set_read_every_third_epoch_does_not_push_the_training_set_out():
    cache, rates = Model(500), []
    for number, epoch in enumerate(epochs(range(900), 12), 1):
        rates.append(cache.hit_rate(epoch))
        if number % 3 == 0:
            cache.hit_rate([(key, 0) for key in range(900, 1000)])
    assert min(rates[-3:]) >= 0.95 * 500 / 900


def test_epochs_that_are_not_shuffled_reach_the_bound_too():
    cache = Model(500)
    rates = [cache.hit_rate([(key, 0) for key in range(1000)]) for _ in range(4)]
    assert min(rates[1:]) >= 0.95 * 0.5


def test_a_cache_left_full_by_an_earlier_job_takes_a_new_one_at_once():
    cache = Model(1000)
    cache.hit_rate(joined(epochs(range(2000), 3)))
    _, second = (cache.hit_rate(epoch) for epoch in epochs(range(5000, 5900), 2))
    assert second > 0.99  # a key that shares its slot in the history may wait an epoch


def test_a_refused_object_gets_in_once_it_is_read_more_often_than_the_rest():
    cache = Model(100)
    cache.hit_rate(joined(epochs(range(200), 3)))
    key = next(key for key in range(200) if ObjectRef("data", str(key)) not in cache.entries)
    assert [cache.hit_rate([(key, 0)]) for _ in range(4)][-1] == 1
