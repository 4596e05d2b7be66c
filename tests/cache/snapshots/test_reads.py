"""Reading objects through a snapshot: which bytes come, and what the origin is asked."""

import pytest

from tests.cache.snapshots.conftest import ENDPOINT, NEW, OLD, freeze, frozen_get
from tests.support.job_client import JobClient
from tests.support.world import BLOCK, SYNCHRONIZE, VALIDATE, range_header

GONE = 409, "SnapshotVersionGone"


def test_a_cached_object_costs_no_request_whatever_the_bucket_says(frozen):
    frozen.set_props(VALIDATE | SYNCHRONIZE)
    assert frozen_get(frozen, "train/a").served == ("MISS", OLD)
    frozen.origin.forget_calls()
    assert frozen_get(frozen, "train/a").served == ("HIT", OLD)
    assert frozen.request("HEAD", f"{ENDPOINT}/data/train/a").cache == "HIT"
    assert frozen_get(frozen, "train/a", headers={"If-Match": '"other"'}).status == 412
    assert not frozen.origin.calls


def test_what_the_snapshot_lacks_is_absent_without_a_request(frozen):
    frozen.put("train/later", NEW)
    for key in ("train/later", "train/", "train"):
        assert frozen_get(frozen, key).error == (404, "NoSuchKey")
    assert frozen.request("HEAD", f"{ENDPOINT}/data").status == 200
    assert not frozen.origin.calls


def test_an_overwritten_object_is_fetched_by_its_version(make_frozen):
    world = make_frozen(versioned=True)
    world.put("train/a", NEW)
    world.delete("train/b")
    assert frozen_get(world, "train/a").served == ("MISS", OLD)
    assert frozen_get(world, "train/b").served == ("MISS", OLD)
    assert world.get("train/a").body == NEW
    assert world.get("train/b").status == 404
    assert frozen_get(world, "train/a").served == ("HIT", OLD)


@pytest.mark.parametrize("query", ["", "partNumber=1"])
def test_a_version_that_is_gone_is_named_and_never_replaced(make_frozen, query):
    world = make_frozen()
    world.put("train/a", NEW)
    world.delete("train/b")
    assert world.get("train/a").body == NEW
    for key in ("train/a", "train/b"):
        answer = frozen_get(world, key, query)
        assert answer.error == GONE
        assert key.encode() in answer.body
        assert world.request("HEAD", f"{ENDPOINT}/data/{key}").status == 409


def test_a_snapshot_of_a_warm_dataset_is_warm(frozen):
    assert frozen.get("train/a").served == ("MISS", OLD)
    frozen.origin.forget_calls()
    assert frozen_get(frozen, "train/a").served == ("HIT", OLD)
    assert not frozen.origin.calls
    assert JobClient(frozen).cached() == ["train/a"]


def overwrite_through_the_proxy(world):
    world.s3.put_object(Bucket="data", Key="train/a", Body=NEW)


def refresh(world):
    world.put("train/a", NEW)
    assert world.get("train/a", "latest").body == NEW


def synchronize(world):
    world.set_props(SYNCHRONIZE)
    world.delete("train/a")
    assert world.get("train/a").status == 404


def prune(world):
    world.set_props(SYNCHRONIZE)
    world.delete("train/a")
    assert JobClient(world).counts("prefetch", prefix="train/")["pruned"] == 1


@pytest.mark.parametrize("change", [overwrite_through_the_proxy, refresh, synchronize, prune])
def test_a_frozen_copy_outlives_a_change_and_a_restart(frozen, change):
    assert frozen_get(frozen, "train/a").body == OLD
    change(frozen)
    assert frozen.get("train/a").body != OLD
    frozen.restart()
    frozen.origin.forget_calls()
    assert frozen_get(frozen, "train/a").served == ("HIT", OLD)
    assert not frozen.origin.calls


def test_missing_blocks_come_from_the_frozen_version_or_not_at_all(make_world, scripted):
    body = bytes(range(256)) * (BLOCK // 16)
    for versioned in (True, False):
        world = make_world()
        scripted.create_bucket("data", versioned=versioned)
        world.put("train/a", body)
        freeze(world)
        assert frozen_get(world, "train/a", headers=range_header(0, 9)).body == body[:9]
        world.put("train/a", body[::-1])
        rest = frozen_get(world, "train/a", headers=range_header(9 * BLOCK, 10 * BLOCK))
        assert (rest.body == body[9 * BLOCK : 10 * BLOCK]) if versioned else (rest.error == GONE)
        assert frozen_get(world, "train/a", headers=range_header(0, 9)).served == ("HIT", body[:9])


def test_latest_goes_past_the_snapshot(frozen):
    assert frozen_get(frozen, "train/a").body == OLD
    frozen.put("train/a", NEW)
    assert frozen_get(frozen, "train/a", "latest").body == NEW
    assert frozen_get(frozen, "train/a").served == ("HIT", OLD)


def test_writes_are_refused_under_the_prefixes_and_go_through_elsewhere(frozen):
    s3 = frozen.client(ENDPOINT)
    writes = [
        lambda: s3.put_object(Bucket="data", Key="train/new", Body=NEW),
        lambda: s3.delete_object(Bucket="data", Key="train/a"),
        lambda: s3.delete_objects(Bucket="data", Delete={"Objects": [{"Key": "train/a"}]}),
        lambda: s3.create_multipart_upload(Bucket="data", Key="train/a"),
        lambda: s3.delete_bucket(Bucket="data"),
    ]
    for write in writes:
        with pytest.raises(s3.exceptions.ClientError, match=r"SnapshotIsReadOnly.*snapshot run"):
            write()
    assert not frozen.origin.calls
    s3.put_object(Bucket="data", Key="checkpoints/1", Body=NEW)
    assert s3.get_object(Bucket="data", Key="checkpoints/1")["Body"].read() == NEW


def test_a_copy_takes_the_frozen_version_of_its_source(make_world, versioned_bucket):
    world = make_world(versioned_bucket)
    names = {"Bucket": world.bucket, "Key": "train/a"}
    world.origin.put_object(**names, Body=OLD)
    freeze(world)
    world.origin.put_object(**names, Body=NEW)
    world.client(ENDPOINT).copy_object(Bucket=world.bucket, Key="copy", CopySource=names)
    assert world.origin.get_object(Bucket=world.bucket, Key="copy")["Body"].read() == OLD


def test_a_prefetch_takes_the_frozen_versions_and_no_other_keys(make_frozen):
    world = make_frozen(versioned=True)
    world.put("train/a", NEW)
    world.put("train/later", NEW)
    assert JobClient(world).counts("prefetch", snapshot="run") == {"done": 2}
    world.origin.forget_calls()
    assert frozen_get(world, "train/a").served == ("HIT", OLD)
    assert JobClient(world).counts("prefetch", snapshot="run") == {"skipped": 2}
    assert not world.origin.calls


def test_an_unknown_snapshot_is_no_way_to_the_plain_bucket(frozen):
    answer = frozen.request("GET", "/_/snapshot/typo/data/train/a")
    assert answer.error[1] == "NoSuchSnapshot"
    assert not frozen.origin.calls
