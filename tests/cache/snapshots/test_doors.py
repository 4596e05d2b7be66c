"""A snapshot holds however a read comes in."""

import pytest

from tests.cache.snapshots.conftest import ENDPOINT, NEW, OLD, frozen_get
from tests.support.raw import RawConnection, raw_request
from tests.support.signing import KEYS, ask
from tests.support.small_records import use_small_records
from tests.support.workers import workers_of


@pytest.mark.parametrize("way", ["no lane", "lane", "records"])
def test_the_property_takes_effect_on_an_open_connection(make_frozen, monkeypatch, way):
    if way == "records":
        use_small_records(monkeypatch)
    world = make_frozen(versioned=True, server={"hit_lane": way != "no lane"})
    world.put("train/a", NEW)
    with RawConnection(world.url) as connection:

        def bodies(root=""):
            keys = ("train/a", "train/b") * 4  # often enough for answers to be remembered
            return {connection.exchange(raw_request(f"{root}/data/{key}")).body for key in keys}

        assert bodies() == {NEW, OLD}
        assert bodies(ENDPOINT) == {OLD}
        assert bodies() == {NEW, OLD}
        world.set_props({"snapshot": "run"})
        assert bodies() == {OLD}
        world.set_props({"snapshot": "none"})
        assert bodies() == {NEW, OLD}
        assert world.request("DELETE", "/_/api/snapshots/run").status == 200
        assert connection.exchange(raw_request(f"{ENDPOINT}/data/train/b")).status != 200


def test_a_key_sees_through_a_snapshot_only_what_it_may_see(make_frozen):
    elsewhere = {"access_key": "other", "secret_key": "other-secret", "buckets": ("other",)}
    world = make_frozen(keys=KEYS | {"other": elsewhere})
    target = f"{ENDPOINT}/data/train/a"
    for _ in range(3):
        assert ask(world, "GET", target, key="reader").body == OLD
    assert world.request("GET", target).status == 403
    assert ask(world, "GET", target, key="other").status == 403
    assert ask(world, "GET", f"{ENDPOINT}/data?prefix=train/", key="other").status == 403
    signed = world.client(ENDPOINT, key="limited").get_object(Bucket="data", Key="train/a")
    assert signed["Body"].read() == OLD


def test_aistores_api_reads_through_it(make_frozen):
    world = make_frozen(versioned=True)
    world.put("train/a", NEW)
    target = "/v1/objects/data/train/a?provider=aws"
    assert world.request("GET", target).body == NEW
    assert world.request("GET", ENDPOINT + target).body == OLD
    assert world.request("PUT", ENDPOINT + target, body=NEW).status == 409
    world.set_props({"snapshot": "run"})
    assert world.request("GET", target).body == OLD


def test_every_worker_follows_the_property(make_frozen):
    world = make_frozen(process=True, server={"workers": 2})
    assert frozen_get(world, "train/a").body == OLD
    world.put("train/a", NEW)
    workers = workers_of(world)
    assert [worker.get("train/a", "latest").body for worker in workers] == [NEW, NEW]
    assert [worker.get("train/a").body for worker in workers] == [NEW, NEW]
    world.set_props({"snapshot": "run"})
    assert [worker.get("train/a").served for worker in workers] == [("HIT", OLD)] * 2
