"""Fail the Nth call of an operation, for N = 1, 2, ... until the operation makes no Nth call."""

import itertools
import math

import pytest

from tests.faults.checks import SMALL, assert_no_leak, await_health, health
from tests.faults.disk import FAULTS
from tests.faults.stories import (
    SETTINGS,
    STORIES,
    Fill,
    FillGaps,
    FillSmall,
    Validate,
    ValidateChanged,
    Write,
    WriteAndKeep,
)
from tests.support.lateness import HEDGING, Then
from tests.support.payloads import payload
from tests.support.scrapes import scrape
from tests.support.script import IgnoreRange, Reset, ShortBody, Stall, Status, WrongChecksum
from tests.support.waiting import wait_until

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


@pytest.mark.parametrize("story", STORIES)
@pytest.mark.parametrize("changes", [False, True], ids=["same", "changed"])
def test_a_hedge_answers_for_any_read_that_is_lost(lateness, make_world, story, changes):
    world = make_world(cache=SETTINGS, origin=HEDGING)
    changes = changes and not issubclass(story, Write)  # which reads back its own bytes
    for nth in itertools.count(1):
        told = story(world)

        def be_late(told=told):
            if changes:
                told.change()
            assert lateness.strike()

        world.origin.forget_calls()
        reads = {"method": "HEAD" if _begins_with_head(story) and nth == 1 else "GET"}
        which = reads | {"nth": nth - (_begins_with_head(story) and nth > 1)}
        world.origin.fail(Then(be_late), **which)
        world.origin.fail(Stall(), **which)
        stalls = len(world.origin.stalls)
        has_succeeded = told.act()
        world.origin.heal()
        # A response that has begun with the old version can only be cut off.
        assert has_succeeded or (changes and story is FillGaps), nth
        told.check_afterwards()
        if len(world.origin.stalls) == stalls:
            break
    assert scrape(world).total("origin_hedges_total", outcome="won") == nth - 1
    assert nth > 1 or story is WriteAndKeep  # whose read is a hit
    assert_no_leak(world)


def _begins_with_head(story):
    return story in (Validate, ValidateChanged)


@pytest.mark.parametrize("story", [Fill, FillSmall, FillGaps, Validate, ValidateChanged])
@pytest.mark.parametrize("failing", [1, 2], ids=["first", "hedge"])
def test_a_fault_in_either_attempt_brings_no_wrong_byte(lateness, make_world, story, failing):
    """The sound attempt answers only after the failing one has."""
    world = make_world(cache=SETTINGS, origin=HEDGING)
    origin = world.origin
    # Throttling comes last, as it ends hedging. A stalled body would wait for the time-out.
    faults = [Stall(), Reset(), Status(500), Reset(after=500), ShortBody(after=500), IgnoreRange()]
    faults += [WrongChecksum()] * (story is not FillGaps) + [Status(503, "SlowDown")]
    for fault in faults:
        told = story(world)

        def await_failure(fault=fault):
            wait_until(lambda: origin.calls[failing - 1].finished or fault == Stall(), "it fails")

        def be_late():
            assert lateness.strike()
            wait_until(lambda: len(origin.calls) > 1, "the hedge has come")

        origin.forget_calls()
        origin.fail(Then(be_late))
        origin.fail(Then(await_failure), nth=3 - failing)
        origin.fail(fault, nth=failing)
        has_succeeded = told.act()
        origin.heal()
        if fault in (Stall(), Reset()) or isinstance(fault, Status):
            assert has_succeeded, fault
        told.check_afterwards()
    hedges = scrape(world).by("outcome", "origin_hedges_total")
    assert hedges.get("won", 0) + hedges.get("lost", 0) == len(faults)
    assert_no_leak(world)
