"""Fail the Nth call of an operation, for N = 1, 2, ... until the operation makes no Nth call."""

import itertools
import math

import pytest

from tests.faults.checks import SMALL, assert_no_leak, await_health, health
from tests.faults.disk import FAULTS
from tests.faults.stories import SETTINGS, STORIES, FillGaps, Validate
from tests.support.payloads import payload
from tests.support.script import IgnoreRange, Reset, ShortBody, Stall, Status, WrongChecksum

# Each fault lasts to the end of the operation. The one that can strike any call is also tried
# as a transient fault.
DISK_FAULTS = [*((fault, math.inf) for fault in FAULTS), ("io-error", 1)]
ORIGIN_FAULTS = [
    Reset(),
    Reset(after=500),
    ShortBody(after=500),
    Stall(),
    Stall(after=500),
    Status(503, "SlowDown"),
    IgnoreRange(),
    WrongChecksum(),
]


@pytest.mark.parametrize("story", STORIES)
def test_a_failing_disk_call_costs_no_request(disk, make_world, story, record_property):
    world = make_world(cache=SETTINGS)
    cases = 0
    for fault, times in DISK_FAULTS:
        for nth in itertools.count(1):
            told = story(world)
            with disk.without_upkeep():
                disk.fail(fault, nth, times)
                assert told.act(), (fault, nth, disk.struck)
                was_struck = bool(disk.struck)
                if was_struck and times > 1:
                    assert_degraded_but_serving(world, f"{told.key}-cold")
                disk.heal()
            await_health(world, "ok")
            told.check_afterwards()
            if not was_struck:
                break
            cases += 1
    assert cases
    record_property("cases", cases)
    assert_no_leak(world)


def assert_degraded_but_serving(world, key):
    world.put(key, body := payload(SMALL))
    assert world.get(key).served == ("BYPASS", body)
    assert health(world) == "degraded"


@pytest.mark.parametrize("retries", [0, 1])
@pytest.mark.parametrize("story", STORIES)
@pytest.mark.usefixtures("only_stalls_time_out")
def test_a_failing_origin_call_brings_no_wrong_byte(make_world, story, retries, record_property):
    world = make_world(cache=SETTINGS, origin={"retries": retries, "read_timeout": 0.2})
    cases = 0
    for fault in ORIGIN_FAULTS:
        if fault == WrongChecksum() and story is FillGaps:
            continue  # an origin gives no checksum for a range
        if retries and isinstance(fault, Stall) and story not in (FillGaps, Validate):
            continue  # each takes a time-out, and these two retry every kind of read
        for nth in itertools.count(1):
            told = story(world)
            world.origin.forget_calls()
            world.origin.fail(fault, nth=nth)
            has_succeeded = told.act()
            calls = world.origin.calls[nth - 1 : nth]
            world.origin.heal()
            if retries and fault != WrongChecksum() and not (calls and calls[0].method == "PUT"):
                assert has_succeeded, (fault, nth)
            told.check_afterwards()
            if not calls:
                break
            cases += 1
    assert cases
    record_property("cases", cases)
    assert health(world) == "ok"
    assert_no_leak(world)
