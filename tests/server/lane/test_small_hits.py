"""Hits that are answered from a small-object record: no client can tell them from any other."""

import contextlib

import pytest

from proxy.store.disk.files import ObjectFiles
from tests.faults.checks import await_caching, object_files
from tests.server.lane.test_lane import BODIES, OTHERS, SIMPLE, request_for, stock
from tests.support.page_cache import drop_pages
from tests.support.raw import RawConnection
from tests.support.small_records import use_small_records
from tests.support.world import VALIDATE

SMALL = BODIES["small"]


@pytest.fixture
def by_record(monkeypatch):
    """List this fixture before `world`."""
    return use_small_records(monkeypatch)


@pytest.fixture
def world(by_record, make_world):
    world = stock(make_world())
    assert world.get("small").served == ("HIT", SMALL)
    assert by_record == {"data/small": 1}
    world.origin.forget_calls()
    return world


def test_a_small_record_and_aiohttp_give_the_same_answers(by_record, world, make_world):
    answers = {}
    for each in (world, stock(make_world(server={"hit_lane": False}))):
        for number, options in enumerate(SIMPLE + OTHERS):
            with RawConnection(each.url) as connection:
                got = connection.exchange(request_for("small", **options))
            answer = got.status, got.cache, got.lasting_headers, got.body
            assert answers.setdefault(number, answer) == answer
    assert by_record["data/small"] > 5


def test_a_small_record_ends_with_a_change_of_properties_or_a_write(by_record, world):
    world.set_props(VALIDATE)
    assert world.get("small").served == ("VALIDATED", SMALL)
    world.reset_props()
    assert world.request("PUT", "/data/small", body=b"new").status == 200
    assert [world.get("small").served for _ in range(2)] == [("MISS", b"new"), ("HIT", b"new")]
    assert by_record["data/small"] == 2


def test_a_small_record_is_used_within_max_age_only_once_the_origin_has_vouched_for_it(
    by_record, world
):
    world.set_props(VALIDATE | {"versioning.max_age": 600})
    world.origin.forget_calls()
    assert [world.get("small").cache for _ in range(2)] == ["VALIDATED", "HIT"]
    assert (by_record["data/small"], world.origin.methods) == (2, ["HEAD"])


def test_a_hit_by_a_small_record_is_counted(world):
    def counts():
        total = world.request("GET", "/_/api/stats").json()["total"]
        return total["requests"], total["bytes_served"]

    requests, served_bytes = counts()
    assert world.get_range("small", 5, 15).served == ("HIT", SMALL[5:15])
    assert counts() == (requests + 1, served_bytes + 10)


@pytest.mark.parametrize(
    "damage", [lambda path: path.write_bytes(bytes(4096)), lambda p: p.unlink()]
)
def test_a_damaged_object_is_fetched_again(world, damage):
    world.restart()
    (path,) = (path for path in object_files(world) if path.read_bytes() == SMALL)
    damage(path)
    await_caching(world, "small", SMALL)
    assert world.origin.bytes_sent == len(SMALL)


def test_a_small_record_and_an_object_that_are_not_in_the_page_cache_are_a_hit(by_record, world):
    drop_pages(world.settings.cache.dir / "index.cards", *object_files(world))
    assert world.get("small").served == ("HIT", SMALL)
    assert by_record["data/small"] == 2


def test_an_object_that_the_disk_is_slow_to_give_is_waited_for_on_a_thread(
    by_record, world, monkeypatch
):
    waited_for, read_whole = [], ObjectFiles.read_whole

    def only_after_a_wait(self, entry_id, size, flags):
        if not flags:
            waited_for.append(entry_id)
        return read_whole(self, entry_id, size, flags) if waited_for else None

    monkeypatch.setattr(ObjectFiles, "read_whole", only_after_a_wait)
    assert world.get("small").served == ("HIT", SMALL)
    assert (len(waited_for), by_record["data/small"]) == (1, 2)


def test_many_readers_at_once_each_get_their_own_answers_in_order(by_record, world):
    with contextlib.ExitStack() as stack:
        connections = [stack.enter_context(RawConnection(world.url)) for _ in range(40)]
        for number, connection in enumerate(connections):
            connection.send(request_for("small", headers={"Range": f"bytes={number}-"}))
        for connection in connections:
            connection.send(request_for("large"))
        for number, connection in enumerate(connections):
            assert [connection.receive().body for _ in range(2)] == [
                SMALL[number:],
                BODIES["large"],
            ]
