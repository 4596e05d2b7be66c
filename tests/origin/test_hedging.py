"""A late read is sent a second time, within a budget, and one attempt answers it."""

import asyncio

import pytest

from proxy.config.settings import OriginSettings
from proxy.counters import Counters
from proxy.origin.hedger import Hedger
from proxy.origin.retry_policy import RetryPolicy
from tests.support.lateness import HEDGING
from tests.support.payloads import payload
from tests.support.scrapes import scrape
from tests.support.script import Status
from tests.support.waiting import wait_until
from tests.support.world import BLOCK

OLD, NEW = payload(5 * BLOCK, 1), payload(5 * BLOCK + 1, 2)


@pytest.fixture
def world(lateness, make_world):
    return make_world(origin=HEDGING)


def hedges(world):
    return scrape(world).by("outcome", "origin_hedges_total")


def test_by_default_a_lost_request_does_not_wait_for_the_time_out(make_world):
    world = make_world(origin={"hedge_percent": OriginSettings().hedge_percent})
    world.put("key", OLD)
    lost = world.origin.hold_answer()
    assert world.get("key").served == ("MISS", OLD)
    assert world.origin.methods == ["GET", "GET"]
    wait_until(lost.caller_has_left, "the first connection is closed")
    assert hedges(world) == {"won": 1}


@pytest.mark.parametrize("winner", ["first", "hedge"])
def test_head_and_body_come_from_one_attempt(world, lateness, winner):
    old = world.put("key", OLD)
    first, second = world.origin.hold_answer(), world.origin.hold_answer(nth=2)
    reader = world.begin_get("key")
    first.wait_until_reached()
    new = world.put("key", NEW)
    lateness.strike()
    second.wait_until_reached()
    won, lost, stored = (first, second, old) if winner == "first" else (second, first, new)
    won.release()
    response = reader.finish()
    assert (response.headers["ETag"], response.body) == (stored.etag, stored.body)
    wait_until(lost.caller_has_left, "the other connection is closed")
    assert hedges(world) == {"lost" if winner == "first" else "won": 1}
    assert world.get("key", "latest").body == NEW


@pytest.mark.parametrize("winner", [0, 1], ids=["first", "hedge"])
def test_a_hedged_head_does_not_vouch_for_a_read_that_came_after_it(world, lateness, winner):
    world.warm("key", OLD)
    gates = [world.origin.hold_answer(method="HEAD", nth=nth) for nth in (1, 2)]
    early = world.begin_get("key", "latest")
    gates[0].wait_until_reached()
    lateness.strike()
    gates[1].wait_until_reached()
    world.put("key", NEW)
    late = world.begin_get("key", "latest")
    world.catch_up()
    gates[winner].release()
    assert late.finish().body == NEW
    assert early.finish().body in (OLD, NEW)


def test_a_hedge_that_finds_no_object_is_the_answer(world, lateness):
    gate = world.origin.hold_answer()
    reader = world.begin_get("missing")
    gate.wait_until_reached()
    lateness.strike()
    assert reader.finish().status == 404


@pytest.mark.parametrize("method", ["PUT", "DELETE", "POST"])
def test_a_write_is_never_hedged(world, lateness, method):
    gate = world.origin.hold_answer()
    writer = world.send(method, world.path("key", "uploads" * (method == "POST")), {}, b"")
    gate.wait_until_reached()
    assert lateness.strike() == 0
    gate.release()
    writer.finish()
    assert world.origin.methods == [method]


def test_nothing_is_hedged_while_the_origin_throttles(world, lateness, monkeypatch):
    monkeypatch.setattr("proxy.origin.retry_policy._THROTTLED_SECONDS", 3600)
    world.put("key", OLD)
    world.origin.fail(Status(503, "SlowDown"))
    assert world.get("key").status == 503
    gate = world.origin.hold_answer()
    reader = world.begin_get("key")
    gate.wait_until_reached()
    lateness.strike()
    gate.release()
    assert reader.finish().body == OLD
    assert hedges(world) == {"throttled": 1}
    assert world.origin.methods == ["GET", "GET"]


def test_an_origin_that_is_late_for_all_gets_only_the_budget(lateness, make_world):
    world = make_world(origin=HEDGING | {"hedge_percent": 5})
    for number in range(61):
        world.put(key := f"key-{number}", b"body")
        gate = world.origin.hold_answer(key=key)
        reader = world.begin_get(key)
        gate.wait_until_reached()
        lateness.strike()
        gate.release()
        assert reader.finish().body == b"body"
    assert hedges(world)["over_budget"] == 61 - 4 - 3  # four to begin with, and one in twenty


def make_hedger():
    settings = OriginSettings()
    return Hedger(settings, RetryPolicy(0), Counters(1).tally(0), ("default", "get"))


@pytest.mark.parametrize(
    ("waits", "delay"),
    [([0.1] * 98 + [5] * 2, 0.125), ([0.001] * 100, 0.025), ([0.1] * 200 + [2] * 25, 2.5)],
    ids=["a tail", "the floor", "slower for all"],
)
async def test_the_delay_follows_the_recent_waits(waits, delay):
    hedger = make_hedger()
    for seconds in waits:
        hedger._answered_after(seconds)
    assert hedger.delay == pytest.approx(delay)


async def test_a_read_that_is_on_time_starts_no_task():
    async def count_tasks():
        await asyncio.sleep(0)
        return len(asyncio.all_tasks())

    assert await make_hedger().run(count_tasks, print) == len(asyncio.all_tasks())


async def test_a_caller_that_is_cancelled_as_its_hedge_wins_stays_cancelled():
    hedger, discarded, is_discarded = make_hedger(), [], asyncio.Event()
    hedger.delay = 0

    async def first():
        try:
            await asyncio.Future()
        finally:
            caller.cancel()

    async def second():
        return "answer"

    def discard(answer):
        discarded.append(answer)
        is_discarded.set()

    caller = asyncio.create_task(hedger.run(first, discard, instead=second))
    with pytest.raises(asyncio.CancelledError):
        await caller
    await is_discarded.wait()
    assert discarded == ["answer"]


@pytest.mark.parametrize("saved", [0, 400], ids=["over budget", "a lost hedge"])
async def test_a_read_that_stays_unanswered_gets_one_more_chance(saved):
    hedger, attempts = make_hedger(), []
    hedger.delay, hedger._saved_percent = 0.001, saved

    async def attempt():
        attempts.append(asyncio.current_task())
        if len(attempts) < (3 if saved else 2):
            await asyncio.Event().wait()
        return len(attempts)

    assert await hedger.run(attempt, print) == (3 if saved else 2)
    assert not saved or attempts[1].cancelled()
