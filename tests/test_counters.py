"""Counts that hold across workers, under labels that are bounded."""

import multiprocessing

from proxy.cache.buckets.change_log import ChangeLog
from proxy.cache.buckets.traffic import MAX_BUCKETS, OTHER, REQUESTS, Traffic
from proxy.cache.outcome import Outcome
from proxy.counters import Counters


def count_in_a_child(counters, worker, *serieses):
    def count():
        tally = counters.tally(worker)
        for series in serieses:
            tally.cells[tally.place(*series)] += 1

    child = multiprocessing.get_context("fork").Process(target=count)
    child.start()
    child.join()


def test_series_add_up_by_name_whatever_order_each_worker_met_them_in():
    counters, plain, odd = Counters(2), ("a",), ("b", 'line\n"é"')
    count_in_a_child(counters, 0, plain, odd, odd)
    count_in_a_child(counters, 1, odd, plain)
    assert counters.totals() == {plain: 2, odd: 3}


def test_a_replacement_goes_on_from_what_the_dead_worker_counted():
    counters = Counters(1)
    count_in_a_child(counters, 0, ("a",), ("b",))
    count_in_a_child(counters, 0, ("c",), ("b",))
    assert counters.totals() == {("a",): 1, ("b",): 2, ("c",): 1}


def test_buckets_past_the_cap_are_counted_together_even_by_a_replacement():
    counters = Counters(1)
    for generation in "ab":
        traffic = Traffic(counters, 0, ChangeLog())
        for number in range(MAX_BUCKETS + 10):
            name = f"{generation}{number}".ljust(255, "x")
            traffic.fetched(name, 1)
            for outcome in Outcome:
                traffic.served(name, outcome, 1)
    totals = counters.totals()
    assert len({series[1] for series in totals}) == MAX_BUCKETS + 1
    assert totals[REQUESTS, OTHER, "HIT"] == MAX_BUCKETS + 20
