"""An origin's trouble is told when it begins, while it lasts and when it ends."""

import math
from types import SimpleNamespace

import pytest

from proxy.origin import trouble
from tests.support.scrapes import scrape
from tests.support.script import Reset, Status
from tests.support.waiting import wait_until


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=1000.0)
    clock.monotonic = lambda: clock.now
    monkeypatch.setattr(trouble, "time", clock)
    monkeypatch.setattr(trouble, "_TICK_SECONDS", 0.005)
    return clock


@pytest.fixture
def warnings(caplog):
    return lambda: [each.getMessage() for each in caplog.records if each.levelname == "WARNING"]


def shown(world):
    return world.request("GET", "/_/health").json().get("origins")


@pytest.mark.parametrize(
    ("fault", "kind"),
    [
        (Reset(), "down"),
        (Status(500), "down"),
        (Status(403, "InvalidAccessKeyId"), "refusing"),
        (Status(400, "ExpiredToken"), "refusing"),
        (Status(503, "SlowDown"), "throttling"),
    ],
    ids=repr,
)
def test_trouble_takes_three_lines_however_many_reads_fail(clock, world, warnings, fault, kind):
    world.put("key", b"body")
    world.origin.fail(fault, times=math.inf)
    for _ in range(10):
        assert world.get("key").status >= 400
    (began,) = warnings()
    assert began.startswith(f"The origin 'default' is {kind}: ")
    assert world.request("GET", "/_/health").json() == {
        "status": "ok",
        "origins": {"default": [kind]},
    }
    assert f"origin default: {kind}" in world.request("GET", "/_/").body.decode()
    assert scrape(world).by("kind", "origin_trouble") == {kind: 1}

    clock.now += 61
    world.get("key")
    wait_until(lambda: len(warnings()) == 2, "the summary")
    assert f"is still {kind}: in 61 s, 11 requests failed" in warnings()[1]

    world.origin.heal()
    assert world.get("key").body == b"body"
    assert shown(world)  # one answer does not end it, or a flapping origin would fill the log
    clock.now += 5
    wait_until(lambda: not shown(world), "it has ended")
    assert [f"is no longer {kind}" in line for line in warnings()] == [False, False, True]
    assert scrape(world).by("kind", "origin_trouble") == {}
    assert "healthy" in world.request("GET", "/_/").body.decode()


def test_missing_objects_and_odd_failures_are_no_trouble(clock, world, warnings):
    for _ in range(5):
        world.origin.fail(Status(500))
        assert [world.get("key").status for _ in range(4)] == [500, 404, 404, 404]
    assert (shown(world), warnings()) == (None, [])


def test_throttling_of_some_requests_is_trouble(clock, world):
    for _ in range(3):
        world.origin.fail(Status(503, "SlowDown"))
        assert [world.get("key").status for _ in range(2)] == [503, 404]
    assert shown(world) == {"default": ["throttling"]}


def test_trouble_is_forgotten_if_the_origin_is_never_asked_again(clock, world, warnings):
    world.origin.fail(Status(500), times=3)
    for _ in range(3):
        world.get("key")
    assert shown(world)
    clock.now += 300
    wait_until(lambda: not shown(world), "it is forgotten")
    assert "has not been asked since it was down" in warnings()[-1]
