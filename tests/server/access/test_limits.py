"""What those who got in may do."""

import pytest

from proxy.errors import RequestError
from proxy.server.access.grant import Grant
from proxy.server.access.operations import authorise
from proxy.server.http.target import parse_query, parse_target
from tests.support.seaweed import temporary_bucket
from tests.support.signing import KEYS, ask

DENIED = (403, "AccessDenied")
FULL = Grant(read_only=False, buckets=None, admin=True, changes_policy=True)
READER = Grant(read_only=True, buckets=None, admin=True, changes_policy=True)
LIMITED = Grant(read_only=False, buckets=frozenset({"data"}), admin=True, changes_policy=True)
USUAL = Grant(read_only=False, buckets=None, admin=True, changes_policy=False)


def allows(grant, request):
    """The request is `METHOD TARGET NAME:VALUE...`."""
    method, target, *lines = request.split()
    query, headers = parse_query(target.partition("?")[2]), [line.split(":", 1) for line in lines]
    try:
        authorise(grant, method, parse_target(target), query, headers)
    except RequestError:
        return False
    return True


@pytest.mark.parametrize(
    ("grant", "call"),
    [
        (READER, "PUT /data/key"),
        (READER, "POST /data?delete"),
        (READER, "POST /data/key?select&uploads"),
        (READER, "GET /data/key?tagging X-HTTP-Method-Override:DELETE"),
        (LIMITED, "GET /secret?list-type=2"),
        (LIMITED, "PUT /"),
        (LIMITED, "GET /data/%2E%2E/secret/key"),
        (LIMITED, "GET /data/..%5Csecret/key"),
        (LIMITED, "PUT /data?replication"),
        (LIMITED, "PUT /data/key x-amz-copy-source:/secret/key?versionId=1"),
        (LIMITED, "PUT /data/key x-amz-copy-source:%73ecret%2Fkey"),
        (LIMITED, "PUT /data/key x-amz-copy-source:data/%2E%2E/secret/key"),
        (LIMITED, "PUT /data/key x-amz-copy-source:data/a X-Amz-Copy-Source:secret/a"),
        (LIMITED, "PUT /data/key x-amz-copy-source:arn:aws:s3:r:1:accesspoint/data/object/a"),
        (LIMITED, "PUT /data/key?X-Amz-Copy-Source=secret%2Fkey"),
        (LIMITED, "PUT /data/key?renameObject x-amz-rename-source:/secret/key"),
        (USUAL, "PUT /data?policy"),
        (USUAL, "DELETE /data?publicAccessBlock"),
        (USUAL, "PUT /data?ownershipControls"),
        (USUAL, "PUT /data/key?%61cl"),
        (USUAL, "PUT /data x-amz-acl:public-read"),
        (USUAL, "PUT /data/key?x-amz-acl=public-read"),
        (USUAL, "POST /data/key?uploads X-Amz-Grant-Read:id=1"),
    ],
)
def test_a_limit_refuses_what_a_full_grant_allows(grant, call):
    assert allows(FULL, call)
    assert not allows(grant, call)


@pytest.mark.parametrize(
    ("grant", "call"),
    [
        (READER, "POST /data/key?select&select-type=2"),
        (READER, "HEAD /data"),
        (LIMITED, "GET /data/a..b/..c"),
        (LIMITED, "PUT /data/key x-amz-copy-source:/data/a%20b?versionId=1"),
        (LIMITED, "PUT /data/key x-amz-copy-source:data%2Fa"),
        (LIMITED, "PUT /data/key?renameObject x-amz-rename-source:old"),
        (USUAL, "GET /data?policy"),
        (USUAL, "PUT /data x-amz-acl:private"),
        (USUAL, "PUT /data/key x-amz-acl:bucket-owner-full-control"),
    ],
)
def test_a_limit_leaves_ordinary_calls_alone(grant, call):
    assert allows(grant, call)


def test_a_key_is_held_to_its_limits_even_for_what_is_cached(make_world):
    world = make_world(keys=KEYS)
    world.origin.create_bucket("secret")
    assert ask(world, "PUT", "/secret/key", body=b"body").status == 200
    assert ask(world, "GET", "/secret/key", key="reader").served[1] == b"body"
    world.origin.forget_calls()
    assert ask(world, "GET", "/secret/key", key="limited").error == DENIED
    copy = {"x-amz-copy-source": "secret/key"}
    assert ask(world, "PUT", "/data/key", copy, key="limited").error == DENIED
    assert ask(world, "DELETE", "/secret/key", key="reader").error == DENIED
    assert ask(world, "PUT", "/secret?policy", body=b"{}").error == DENIED
    assert not world.origin.calls


def test_the_servers_limits_hold_with_no_keys_and_over_an_admins(world):
    world.warm("key", b"body")
    world.restart(server={"read_only": True})
    assert world.get("key").served == ("HIT", b"body")
    assert world.request("DELETE", "/data/key").error == DENIED
    for keys in ({}, KEYS):
        world.restart(server={"allowed_buckets": ("other",)}, keys=keys)
        assert ask(world, "GET", "/data/key").error == DENIED
        assert ask(world, "GET", "/_/api/buckets/data/props").status == 403


def test_policy_changes_reach_the_origin_when_allowed(make_world):
    world = make_world(server={"allow_policy_changes": True})
    world.request("PUT", "/data?policy", body=b"{}")
    assert ["policy" in call.target for call in world.origin.calls] == [True]


def test_a_limited_key_lists_only_its_buckets(make_world, seaweed_client, seaweed_bucket):
    keys = KEYS | {"limited": KEYS["limited"] | {"buckets": (seaweed_bucket, "absent")}}
    world = make_world(seaweed_bucket, keys=keys)

    def names(key):
        return {each["Name"] for each in world.client(key=key).list_buckets()["Buckets"]}

    with temporary_bucket(seaweed_client) as other:
        assert names("admin") >= {seaweed_bucket, other}
        assert names("limited") == {seaweed_bucket}
