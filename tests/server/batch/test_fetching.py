"""A batch's entries are ordinary reads, made concurrently and delivered in order."""

import math
import random

import pytest

from proxy.server.batch import reply
from tests.cache.snapshots.conftest import ENDPOINT, freeze
from tests.server.batch.conftest import ask, begin, bodies, members, refusal
from tests.support.job_client import JobClient
from tests.support.lateness import HEDGING, Lateness
from tests.support.scrapes import scrape
from tests.support.script import ShortBody, Status
from tests.support.small_records import use_small_records
from tests.support.waiting import wait_until
from tests.support.world import VALIDATE


def dataset(world, count, size=1000):
    objects = {
        f"train/{number:04}": random.Random(number).randbytes(size) for number in range(count)
    }
    for key, body in objects.items():
        world.put(key, body)
    return list(objects), list(objects.values())


def fetched(world):
    return {call.key for call in world.origin.calls if call.method == "GET"}


@pytest.fixture(params=["by entry", "by record"])
def either(request, monkeypatch, make_world):
    """A world for each of the two ways in which a warm entry is read."""
    used = use_small_records(monkeypatch) if request.param == "by record" else None
    world = make_world()
    world.used_records = used
    return world


def test_later_entries_are_fetched_while_the_first_is_late(world):
    keys, contents = dataset(world, 200)
    gate = world.origin.hold_request(key=keys[0], times=math.inf)
    exchange = begin(world, keys)
    wait_until(lambda: fetched(world) == set(keys), "every entry is asked for")
    assert not exchange.answer_has_begun()
    gate.release()
    assert [body for _, body in members(exchange.finish())] == contents


@pytest.mark.parametrize("bound", ["MAX_AHEAD_BYTES", "ALL_AHEAD_BYTES"])
def test_what_waits_behind_a_late_entry_is_bounded(world, monkeypatch, bound):
    monkeypatch.setattr(reply, bound, 2**20)
    keys, contents = dataset(world, 100, 2**16)
    assert bodies(world, keys[1:]) == contents[1:]
    gate = world.origin.hold_request(key=keys[0], times=math.inf)
    exchange = begin(world, keys)
    gate.wait_until_reached()
    for _ in range(5):
        world.catch_up()
    assert 0 < scrape(world).total("requests_total", outcome="HIT") <= 16
    gate.release()
    assert [body for _, body in members(exchange.finish())] == contents


def test_a_client_that_does_not_read_holds_up_its_batch(world):
    world.warm("a", b"x" * 2**16)
    exchange = begin(world, ["a"] * 2000, slow=True)
    exchange.read(1)
    for _ in range(100):
        world.catch_up()
    assert scrape(world).total("requests_total", outcome="HIT") < 300
    assert len(members(exchange.finish())) == 2000


def test_large_entries_get_through_a_small_limit_and_a_small_cache(make_world):
    world = make_world(limits={"origin_requests": 4}, cache={"size": 2**21})
    keys, contents = dataset(world, 20, 2**20)
    assert bodies(world, keys) == contents


def test_warm_entries_cost_the_origin_nothing_and_are_counted(either):
    keys, contents = dataset(either, 20)
    assert bodies(either, keys) == contents
    either.restart()
    either.origin.forget_calls()
    before = scrape(either).total("served_bytes_total", outcome="HIT")
    assert bodies(either, keys) == contents
    assert either.origin.calls == []
    assert scrape(either).by("outcome", "requests_total", bucket="data")["HIT"] == 20
    assert scrape(either).total("served_bytes_total", outcome="HIT") - before == 20_000
    assert either.used_records is None or either.used_records.total() == 20


def test_cold_entries_are_counted_as_misses(world):
    world.put("small", b"x" * 10)
    world.put("large", b"x" * 2**20)
    bodies(world, ["small", "large"])
    assert scrape(world).by("outcome", "requests_total") == {"MISS": 2}
    assert scrape(world).total("served_bytes_total") == 10 + 2**20


def test_latest_and_validation_hold(either):
    either.warm("a", b"first")
    either.put("a", b"second")
    assert bodies(either, ["a"]) == [b"first"]
    assert bodies(either, ["a"], query="&latest-ver=true") == [b"second"]
    either.set_props(VALIDATE)
    either.put("a", b"third")
    assert bodies(either, ["a"]) == [b"third"]


def test_a_range_past_the_end_of_a_copy_asks_whether_the_object_has_grown(world):
    world.warm("a", b"short")
    world.put("a", b"now it is longer")
    assert bodies(world, [{"objname": "a", "start": 10, "length": 6}]) == [b"longer"]


@pytest.mark.parametrize("by_property", [False, True])
def test_a_snapshot_holds(either, by_property):
    either.origin.create_bucket("data", versioned=True)
    either.put("train/a", b"frozen")
    freeze(either)
    either.warm("train/a", b"changed")
    either.warm("train/new", b"added")
    if by_property:
        either.set_props({"snapshot": "run"})
    for _ in ("cold", "warm"):
        answer = ask(
            either, ["train/a", "train/new"], coer=True, prefix="" if by_property else ENDPOINT
        )
        assert members(answer) == [("data/train/a", b"frozen"), ("__404__/data/train/new", b"")]


def test_hits_move_the_place_of_a_following_job(either):
    jobs, (keys, contents) = JobClient(either), dataset(either, 24, 2**15)
    job_id = jobs.start("prefetch", keys=keys, follow=True, window=8 * (2**15 + 64))
    for start in range(0, 24, 8):
        wanted = {"place": start, "lead": 8}.items()
        wait_until(lambda w=wanted: w <= jobs.get(f"/{job_id}")["follow"].items(), "it is ahead")
        assert bodies(either, keys[start : start + 8]) == contents[start : start + 8]
    job = jobs.wait(job_id)
    assert (job["state"], job["follow"]["place"]) == ("finished", 24)
    assert scrape(either).by("outcome", "requests_total") == {"HIT": 24}


@pytest.mark.parametrize(
    "fault", [Status(500), Status(403, "AccessDenied"), Status(404, "NoSuchBucket")]
)
def test_only_an_absent_object_counts_as_missing(world, fault):
    keys, _ = dataset(world, 3)
    world.origin.fail(fault, key=keys[1], times=math.inf)
    status, message = refusal(ask(world, keys, coer=True))
    assert (status >= 400, message.startswith("aws://data")) == (True, True)


@pytest.mark.parametrize("fault", [Status(500), ShortBody(400_000)])
def test_a_failure_after_the_first_byte_cuts_the_response_off(world, fault):
    keys, _ = dataset(world, 3, 2**19)
    world.origin.fail(fault, key=keys[1], times=math.inf)
    if isinstance(fault, ShortBody):
        world.origin.fail(Status(500), key=keys[1], nth=2, times=math.inf)
    answer = ask(world, keys, coer=True)
    assert (answer.status, answer.complete) == (200, False)
    assert scrape(world).by("class", "errors_total") == {"cut_off": 1}


def test_an_entry_that_changes_after_its_size_was_sent_cuts_the_response_off(world, monkeypatch):
    monkeypatch.setattr(reply, "MAX_AHEAD_BYTES", 1)
    keys, _ = dataset(world, 2, 2**19)
    gate = world.origin.hold_request(method="GET", key=keys[1], times=math.inf)
    exchange = begin(world, keys, strm=False)
    assert exchange.read(2) == b"--"
    world.put(keys[1], b"shorter")
    gate.release()
    assert not exchange.finish().complete


def test_a_late_entry_is_hedged(make_world, monkeypatch):
    lateness = Lateness(monkeypatch)
    world = make_world(origin=HEDGING)
    keys, contents = dataset(world, 3)
    assert bodies(world, keys[1:]) == contents[1:]
    gate = world.origin.hold_request(key=keys[0])
    exchange = begin(world, keys)
    gate.wait_until_reached()
    assert lateness.strike() == 1
    assert [body for _, body in members(exchange.finish())] == contents


def test_a_batch_that_fails_gives_up_its_other_fetches(world):
    keys, contents = dataset(world, 1)
    first, second = (world.origin.hold_request(key=key) for key in ("absent", keys[0]))
    exchange = begin(world, ["absent", *keys])
    second.wait_until_reached()
    first.release()
    assert exchange.finish().status == 404
    wait_until(second.caller_has_left, "the fetch is dropped")
    assert bodies(world, keys) == contents


@pytest.mark.parametrize("size", [1000, 2**17, 2**20])
@pytest.mark.parametrize("damage", [lambda data: data[:-1], lambda data: data[:-9] + bytes(9)])
def test_a_damaged_copy_is_fetched_again(either, damage, size):
    keys, contents = dataset(either, 1, size)
    assert bodies(either, keys) == contents
    either.stop()
    (path,) = either.settings.cache.dir.glob("objects/*/*")
    path.write_bytes(damage(path.read_bytes()))
    either.start()
    assert bodies(either, keys) == contents
