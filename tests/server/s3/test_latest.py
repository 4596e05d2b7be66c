"""Every way to ask for `latest`."""

import pytest

from tests.support.world import VALIDATE

TRUE_WORDS = ["true", "1", "yes", "on", "t", "y", "TRUE", "Yes", "oN", "T"]
FALSE_WORDS = ["false", "0", "no", "off", "f", "n", "FALSE", "No", "oFF", "N"]
both_names = pytest.mark.parametrize("name", ["latest", "latest-ver"])


@both_names
def test_the_bare_flag_and_every_true_word_validate(world, name):
    world.warm("key", b"old")
    for query in [name, f"{name}=", *(f"{name}={word}" for word in TRUE_WORDS)]:
        world.put("key", query.encode())
        assert world.get("key", query).served == ("REFRESHED", query.encode())


@both_names
def test_false_words_turn_it_off_but_do_not_override_the_bucket(world, name):
    world.warm("key", b"body")
    assert {world.get("key", f"{name}={word}").cache for word in FALSE_WORDS} == {"HIT"}
    world.set_props(VALIDATE)
    assert {world.get("key", f"{name}={word}").cache for word in FALSE_WORDS} == {"VALIDATED"}


@both_names
def test_any_other_value_is_a_400(world, name):
    world.warm("warm", b"body")
    for key in ("warm", "cold"):
        for word in ("maybe", "2", "truee", "%3Cb%3E%26"):
            assert world.get(key, f"{name}={word}").error == (400, "InvalidArgument")
    assert world.origin.calls == []


def test_cache_control_no_cache_asks_for_latest(world):
    world.warm("key", b"body")
    for value in ("no-cache", "No-Cache", "max-age=0, no-cache"):
        assert world.get("key", headers={"Cache-Control": value}).cache == "VALIDATED"
    assert world.get("key", headers={"Cache-Control": "no-transform"}).cache == "HIT"


def test_the_latest_endpoint_validates_for_a_client_that_can_add_nothing(world):
    world.warm("dir/key", b"old")
    world.put("dir/key", b"new")
    client = world.client("/_/latest")
    assert client.get_object(Bucket=world.bucket, Key="dir/key")["Body"].read() == b"new"
    assert client.list_objects_v2(Bucket=world.bucket)["Contents"][0]["Key"] == "dir/key"


def test_latest_lasts_for_one_request_and_changes_no_property(world):
    world.warm("key", b"body")
    before = world.props()
    assert world.get("key", "latest").cache == "VALIDATED"
    assert world.get("key").cache == "HIT"
    assert world.props() == before


def test_the_flag_is_never_sent_to_the_origin(world):
    world.put("key", b"body")
    targets = ["/data/key?latest", "/data/key?latest-ver=1", "/_/latest/data/key"]
    targets += ["/data?list-type=2&latest=true", "/data/key?partNumber=1&latest=no"]
    assert [world.request("GET", target).status for target in targets] == [200] * 5
    assert len(world.origin.calls) == 5
    assert [call.target for call in world.origin.calls if "latest" in call.target] == []


def test_only_a_validated_reads_requests_carry_no_cache(world):
    world.put("plain", b"body")
    world.get("plain")
    world.put("key", b"old")
    world.get("key", "latest")
    world.put("key", b"new")
    world.get("key", "latest")
    sent = [call.headers["Cache-Control"] for call in world.origin.calls]
    assert sent == [None, "no-cache", "no-cache", "no-cache"]


def test_latest_reaches_through_a_chain_of_two_proxies(make_world):
    far = make_world()
    near = make_world(origin={"url": far.url})
    near.warm("key", b"old")
    near.put("key", b"new")
    assert near.get("key", "latest").served == ("REFRESHED", b"new")
    assert far.get("key").served == ("HIT", b"new")
