"""Once a client has seen a version in a listing, no read gives it an older one."""

import json
import logging
import time

import pytest

from tests.support.payloads import payload
from tests.support.script import Says, ShortBody, Status
from tests.support.small_records import use_small_records
from tests.support.waiting import wait_until
from tests.support.workers import workers_of
from tests.support.world import BLOCK, VALIDATE

OLD, NEW = b"AAAA", b"BBBB"
MAX_AGE = 0.5
AGEING = VALIDATE | {"versioning.max_age": MAX_AGE}


def metrics(world):
    return world.request("GET", "/_/metrics").body.decode()


@pytest.mark.parametrize("hit_lane", [True, False], ids=["lane", "aiohttp"])
@pytest.mark.parametrize("new", [NEW, b"BBBBBBBB"], ids=["etag", "size"])
@pytest.mark.parametrize("query", ["", "list-type=2", "encoding-type=url", "list-type=2&odd=1"])
def test_a_copy_that_a_listing_contradicts_is_validated(make_world, hit_lane, new, query):
    world, key = make_world(server={"hit_lane": hit_lane}), "a b+c%41/é<&>"
    world.warm(key, OLD)
    world.put(key, new)
    for _ in range(4):  # until every layer has it
        assert world.get(key).served == ("HIT", OLD)
    world.list(query)
    assert world.get(key).served == ("REFRESHED", new)
    assert world.get(key).served == ("HIT", new)
    assert 'changes_total{bucket="data",kind="changed"} 1.0' in metrics(world)


def test_a_listing_reaches_a_copy_that_is_not_hot(make_world, monkeypatch):
    hits = use_small_records(monkeypatch)
    world = make_world()
    world.warm("key", OLD)
    world.put("key", NEW)
    wait_until(lambda: world.get("key").body == OLD and hits.total(), "it is served unremembered")
    world.list()
    assert world.get("key").served == ("REFRESHED", NEW)


def test_a_listing_on_one_worker_holds_on_the_other_and_after_a_restart(make_world):
    world = make_world(process=True, server={"workers": 2})
    one, other = workers_of(world)
    for key in ("now", "later"):
        world.warm(key, OLD)
        assert other.get(key).served == ("HIT", OLD)
        world.put(key, NEW)
    assert one.send("GET", "/data?list-type=2").finish().status == 200
    assert other.get("now").served == ("REFRESHED", NEW)
    world.restart()
    assert world.get("later").served == ("REFRESHED", NEW)


RELAYED_READS = {
    "attributes": lambda s3, names: s3.get_object_attributes(**names, ObjectAttributes=["ETag"]),
    "part": lambda s3, names: s3.get_object(**names, PartNumber=1)["Body"].read(),
    "head of a part": lambda s3, names: s3.head_object(**names, PartNumber=1),
    "versions": lambda s3, names: s3.list_object_versions(Bucket=names["Bucket"]),
    "v1": lambda s3, names: s3.list_objects(Bucket=names["Bucket"]),
    "v2": lambda s3, names: s3.list_objects_v2(Bucket=names["Bucket"], Delimiter="/"),
}


@pytest.mark.parametrize("read", RELAYED_READS.values(), ids=RELAYED_READS)
def test_every_relayed_answer_about_the_current_object_counts(make_world, versioned_bucket, read):
    world, names = make_world(versioned_bucket), {"Bucket": versioned_bucket, "Key": "a b+c"}
    world.origin.put_object(**names, Body=b"an earlier version")
    world.origin.put_object(**names, Body=OLD)
    assert world.get("a b+c").served == ("MISS", OLD)
    read(world.s3, names)
    assert world.get("a b+c").served == ("HIT", OLD)
    world.origin.put_object(**names, Body=NEW)
    read(world.s3, names)
    assert world.get("a b+c").served == ("REFRESHED", NEW)


def test_an_answer_about_a_named_version_says_nothing_of_the_current_one(world):
    world.origin.create_bucket("data", versioned=True)
    first = world.put("key", OLD)
    world.warm("key", NEW)
    assert world.get("key", f"partNumber=1&versionId={first.version}").body == OLD
    assert world.get("key").served == ("HIT", NEW)


def test_aistores_listing_counts_and_our_own_only_looks(world):
    world.warm("key", OLD)
    world.put("key", NEW)
    for view in ("all", "diff"):
        assert world.request("GET", f"/_/api/buckets/data/objects?view={view}").status == 200
    assert world.get("key").served == ("HIT", OLD)
    action = json.dumps({"action": "list"})
    assert world.request("GET", "/v1/buckets/data?provider=aws", {}, action).status == 200
    assert world.get("key").served == ("REFRESHED", NEW)


def test_a_listing_under_one_name_reaches_the_copies_under_another(make_world):
    world = make_world(buckets={"train": {"backend_bck": "s3://data"}})
    world.warm("key", OLD)
    world.put("key", NEW)
    assert world.request("GET", "/train?list-type=2").status == 200
    assert world.get("key").served == ("REFRESHED", NEW)


def test_unchanged_and_omitted_keys_stay_plain_hits(world):
    keys = [f"{number:03}" for number in range(300)]
    for key in keys:
        world.warm(key, key.encode())
    world.delete(keys[0])
    world.put(keys[-1], NEW)
    world.list()
    assert {world.get(key).cache for key in keys[:-1]} == {"HIT"}
    assert world.origin.methods == ["GET"]
    assert world.get(keys[-1]).served == ("REFRESHED", NEW)


def test_follow_listings_can_be_turned_off(world):
    world.set_props({"versioning.follow_listings": False})
    world.warm("key", OLD)
    world.put("key", NEW)
    world.list()
    assert world.get("key").served == ("HIT", OLD)


def test_a_store_that_lists_other_etags_costs_one_head_and_no_download(world):
    world.warm("key", OLD).listed_etag = '"listed-1"'
    outcomes = []
    for _ in range(3):
        world.list()
        outcomes.append(world.get("key").served)
    assert outcomes == [("VALIDATED", OLD), ("HIT", OLD), ("HIT", OLD)]
    assert [call.method for call in world.origin.calls if call.key] == ["HEAD"]
    assert "changes_total{" not in metrics(world)
    world.put("key", NEW).listed_etag = '"listed-2"'
    world.list()
    assert world.get("key").served == ("REFRESHED", NEW)


# Races


@pytest.mark.parametrize("size", [4, 5 * BLOCK], ids=["small", "filled"])
@pytest.mark.parametrize("is_rewritten", [True, False])
def test_a_download_that_is_stored_after_a_listing_is_judged_by_it(world, size, is_rewritten):
    old, new = payload(size, 1), payload(size, 2)
    world.put("key", old)
    gate = world.origin.hold_answer(key="key")
    early = world.begin_get("key")
    gate.wait_until_reached()
    if is_rewritten:
        world.put("key", new)
    world.list()
    gate.release()
    assert early.finish().body == old
    assert world.get("key").served == (("REFRESHED", new) if is_rewritten else ("HIT", old))


def test_a_fill_under_way_serves_no_reader_who_has_seen_a_newer_listing(world):
    old, new = payload(8 * BLOCK, 1), payload(8 * BLOCK, 2)
    world.put("key", old)
    gate = world.origin.hold_body(6 * BLOCK)
    world.begin_get("key").read(1)
    gate.wait_until_reached()
    world.put("key", new)
    world.list()
    assert world.get("key").served == ("REFRESHED", new)


def test_a_check_that_a_listing_overtook_does_not_lift_the_doubt(world):
    world.warm("key", OLD)
    gate = world.origin.hold_answer(method="HEAD")
    early = world.begin_get("key", "latest")
    gate.wait_until_reached()
    world.put("key", NEW)
    world.list()
    gate.release()
    assert early.finish().served == ("VALIDATED", OLD)
    assert world.get("key").served == ("REFRESHED", NEW)


@pytest.mark.parametrize("through_proxy", [True, False])
def test_a_listing_older_than_the_copy_leaves_it_a_plain_hit(world, through_proxy):
    world.put("key", OLD)
    gate = world.origin.hold_answer(key="")
    listing = world.begin_list()
    gate.wait_until_reached()
    if through_proxy:
        assert world.request("PUT", world.path("key"), {}, NEW).status == 200
    else:
        world.put("key", NEW)
    assert world.get("key").served == ("MISS", NEW)
    gate.release()
    assert listing.finish().status == 200
    assert world.get("key").served == ("HIT", NEW)


def test_a_listing_that_the_origin_began_late_still_counts(world):
    gate = world.origin.hold_request(key="")
    listing = world.begin_list()
    gate.wait_until_reached()
    world.warm("key", OLD)
    new = world.put("key", NEW)
    gate.release()
    assert new.etag.strip('"').encode() in listing.finish().body
    assert world.get("key").body == NEW


def test_an_older_listing_does_not_hide_a_newer_one_from_a_download(world):
    world.put("key", OLD)
    gates = world.origin.hold_answer(key=""), world.origin.hold_answer(key="key")
    held = world.begin_list(), world.begin_get("key")
    for gate in gates:
        gate.wait_until_reached()
    world.put("key", NEW)
    world.list()
    for gate, exchange in zip(gates, held, strict=True):
        gate.release()
        assert exchange.finish().status == 200
    assert world.get("key").served == ("REFRESHED", NEW)


# Under max_age


def test_under_max_age_a_listing_stands_in_for_heads(make_world):
    world = make_world()
    for key in ("same", "changed", "deleted"):
        world.warm(key, OLD)  # without no-cache, so these reads vouch for nothing
    world.put("changed", NEW)
    world.delete("deleted")
    world.set_props(VALIDATE | {"versioning.max_age": 3600})
    world.origin.forget_calls()
    world.list()
    assert world.origin.calls[0].headers["Cache-Control"] == "no-cache"
    assert world.get("same").served == ("HIT", OLD)
    assert world.origin.methods == ["GET"]
    assert world.get("changed").served == ("REFRESHED", NEW)
    assert world.get("deleted").error == (404, "NoSuchKey")
    assert world.get("same", "latest").served == ("VALIDATED", OLD)


def test_a_listing_counts_as_of_when_it_was_sent(make_world):
    world = make_world(defaults=AGEING)
    world.warm("key", OLD)
    gate = world.origin.hold_answer(key="")
    listing = world.begin_list()
    gate.wait_until_reached()
    world.put("key", NEW)
    time.sleep(MAX_AGE)  # the passing of this time is the very thing under test
    gate.release()
    assert listing.finish().status == 200
    assert world.get("key").served == ("REFRESHED", NEW)


@pytest.mark.parametrize(
    "properties", [VALIDATE, VALIDATE | {"versioning.max_age": 3600, "versioning.min_matches": 2}]
)
def test_a_listing_vouches_for_nothing_that_a_prefetch_would_check(world, properties):
    world.warm("key", OLD)
    world.set_props(properties)
    world.list()
    assert world.get("key").cache != "HIT"


# Listings that cannot be read

PAGE = b"<ListBucketResult><Contents><Key>key</Key><Size>9</Size></Contents>%b</ListBucketResult>"
UNREADABLE = {
    "not XML": b"\x00\xff" * 100_000,
    "empty": b"",
    "another document": b"<html><body>Sign in</body></html>",
    "a control character": PAGE % b"<Contents><Key>&#1;</Key></Contents>",
    "too long": PAGE % (b" " * 2**25),
}


@pytest.mark.parametrize("page", UNREADABLE.values(), ids=UNREADABLE)
def test_a_listing_that_cannot_be_parsed_is_relayed_whole_counted_and_logged(world, caplog, page):
    world.origin.fail(Says(page))
    with caplog.at_level(logging.WARNING):
        is_whole = world.list().body == page
    assert is_whole
    assert "warmget_unread_listings_total 1.0" in metrics(world)
    assert "a listing of data is relayed unread" in caplog.text


def test_a_buckets_other_documents_and_refusals_are_not_counted(world):
    world.list("versioning")
    world.origin.fail(Status(403, "AccessDenied"))
    assert world.request("GET", "/data").error == (403, "AccessDenied")
    assert "warmget_unread_listings_total 0.0" in metrics(world)


def test_a_listing_that_breaks_off_shows_the_client_nothing(world):
    world.put("key", NEW)
    world.origin.fail(ShortBody(after=200))
    response = world.begin_list().finish()
    assert (response.complete, response.body) == (False, b"")
