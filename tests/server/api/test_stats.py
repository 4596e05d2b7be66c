"""Hit rate, bytes saved and usage."""

import pytest


def stats(world):
    return world.request("GET", "/_/api/stats").json()


@pytest.mark.parametrize("hit_lane", [True, False])
def test_each_read_counts_once_under_its_outcome(make_world, hit_lane):
    world = make_world(server={"hit_lane": hit_lane})
    assert stats(world)["total"]["hit_rate"] is None
    world.warm("key", bytes(100))
    world.get("key")
    world.get_range("key", 0, 10)
    world.head("key")
    world.get("key", "latest")
    world.put("key", bytes(50))
    world.get("key", "latest")
    shown = stats(world)
    assert shown["buckets"] == {world.bucket: shown["total"]}
    assert shown["total"].pop("disk_bytes") >= 4096
    assert shown["total"] == {
        "requests": 6,
        "hit_rate": 4 / 6,
        "bytes_served": 360,
        "bytes_saved": 210,
        "bytes_fetched": 150,
        "objects": 1,
        "cached_bytes": 50,
        "outcomes": {
            "MISS": {"requests": 1, "bytes": 100},
            "HIT": {"requests": 3, "bytes": 110},
            "VALIDATED": {"requests": 1, "bytes": 100},
            "REFRESHED": {"requests": 1, "bytes": 50},
        },
    }


def test_a_bucket_that_has_served_nothing_takes_no_label(world):
    assert world.request("GET", "/nowhere/key").status == 404
    assert stats(world)["buckets"] == {}


def test_every_worker_gives_the_sum_of_all(make_world):
    world = make_world(process=True, server={"workers": 2})
    world.warm("key", b"x")
    for _ in range(30):  # each on a new connection, which the kernel gives to either worker
        world.get("key")
    assert {stats(world)["total"]["bytes_saved"] for _ in range(10)} == {30}


def test_usage_outlasts_a_restart_and_is_shown_only_for_allowed_buckets(world):
    world.warm("key", b"abc")
    world.origin.put("private", "key", b"x")
    world.request("GET", "/private/key")
    assert stats(world)["total"]["objects"] == 2
    world.restart(server={"allowed_buckets": [world.bucket]})
    shown = stats(world)
    assert list(shown["buckets"]) == [world.bucket]
    assert (shown["total"]["cached_bytes"], shown["total"]["requests"]) == (3, 0)
