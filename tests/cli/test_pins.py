"""A pin keeps a prefix in the cache, and exempts it from nothing else."""

import json

import pytest

from proxy.store.maintenance import pinning
from tests.support.payloads import payload
from tests.support.waiting import wait_until

SIZE = 2**20
BODY = payload(2**17)  # six of them fit


@pytest.fixture
def world(make_world):
    return make_world(cache={"size": SIZE})


def flood(world, prefix="flood"):
    for number in range(8):
        world.put(f"{prefix}/{number}", BODY)
        assert world.get(f"{prefix}/{number}").served[1] == BODY


def cached(world, *keys):
    return [key for key in keys if world.head(key).cache == "HIT"]


def test_a_pin_protects_present_and_future_objects_until_it_is_removed(world, cli, monkeypatch):
    monkeypatch.setattr(pinning, "_BATCH", 1)
    keys = ["keep/a", "keep/b", "keeper", "keep/later"]
    for key in keys[:3]:
        world.warm(key, BODY)
    assert cli("pin", "s3://data/keep/").text == "Pinned s3://data/keep/\n"
    world.warm("keep/later", BODY)
    flood(world)
    assert cached(world, *keys) == ["keep/a", "keep/b", "keep/later"]
    assert cli("unpin", "s3://data/keep/").text == "Unpinned s3://data/keep/\n"
    flood(world, "again")
    assert cached(world, *keys) == []


def test_an_object_stays_pinned_while_any_pin_covers_it(world, cli):
    for key in ("a/b/c", "a/d"):
        world.warm(key, BODY)
    for words in (("pin", "data"), ("pin", "data/a/b"), ("unpin", "data")):
        assert cli(*words).status == 0
    flood(world)
    assert cached(world, "a/b/c", "a/d") == ["a/b/c"]


def test_pins_are_listed_and_only_an_exact_one_is_removed(cli):
    for name in ("s3://other", "s3://data/100% é*?"):
        assert cli("pin", name).status == 0
    assert "no pin on exactly s3://data/100" in cli("unpin", "s3://data/100").complaint
    assert "1024 bytes" in cli("pin", "s3://data/" + "x" * 1025).complaint
    assert cli("show", "pins").text == "s3://data/100% é*?\ns3://other\n"
    listed = json.loads(cli("show", "pins", "--json").text)
    assert listed["pins"][1] == {"bucket": "other", "prefix": ""}


def test_pins_outlast_a_restart_and_a_lost_index(world, cli):
    assert cli("pin", "data/keep").status == 0
    world.stop()
    (world.settings.cache.dir / "index.db").unlink()
    world.start()
    world.warm("keep", BODY)
    flood(world)
    assert cached(world, "keep") == ["keep"]


def test_a_start_brings_the_index_into_line_with_the_file(world, cli):
    world.warm("keep", BODY)
    assert cli("pin", "data/keep").status == 0
    world.stop()
    (world.settings.cache.dir / "pins.json").unlink()
    world.start()
    flood(world)
    assert cached(world, "keep") == []


def test_an_unreadable_file_of_pins_stops_the_start(world, refusal):
    world.stop()
    (world.settings.cache.dir / "pins.json").write_text('{"pins": 1}')
    flags = ["--listen", "127.0.0.1:0", "--origin", world.settings.origin.url]
    assert "pins.json" in refusal("serve", "--cache-dir", world.settings.cache.dir, *flags)


def test_every_worker_honours_a_pin(make_world, cli_for):
    world = make_world(process=True, server={"workers": 2}, cache={"size": SIZE})
    assert cli_for(world.url)("pin", "data/keep").status == 0
    keys = [f"keep/{number}" for number in range(12)]
    for key in keys:
        world.warm(key, b"small")
    flood(world)
    assert cached(world, *keys) == keys


def test_a_pinned_object_is_still_validated_and_invalidated(world, cli):
    assert cli("pin", "data").status == 0
    world.warm("key", b"one")
    world.put("key", b"two")
    assert world.get("key", "latest").served == ("REFRESHED", b"two")
    world.s3.put_object(Bucket="data", Key="key", Body=b"three")
    assert world.get("key").served == ("MISS", b"three")


def test_a_written_object_is_pinned_too(make_world, cli_for):
    world = make_world(cache={"size": SIZE}, defaults={"cache_on_write": True})
    assert cli_for(world.url)("pin", "data/keep").status == 0
    world.s3.put_object(Bucket="data", Key="keep", Body=BODY)
    flood(world)
    assert cached(world, "keep") == ["keep"]


def test_pins_beyond_the_size_are_served_uncached_and_evict_nothing_in_vain(world, cli):
    assert cli("pin", "data/keep").status == 0
    world.warm("small", b"stays")
    flood(world, "keep")
    assert world.get("keep/7").served == ("BYPASS", BODY)
    assert cached(world, "small", "keep/0") == ["small", "keep/0"]
    assert world.disk_use() <= SIZE


def test_a_lowered_size_outranks_pins(world, cli):
    assert cli("pin", "data").status == 0
    flood(world)
    world.restart(cache={"size": SIZE // 2})
    wait_until(lambda: world.disk_use() <= SIZE // 2, "the cache has shrunk")
