"""What AIStore's `ais` command sends, and what its Go code can read. It is run in tests/aistore."""

import http.client
import json
from urllib.parse import urlsplit

import msgspec
import pytest

from tests.support.job_client import JobClient
from tests.support.payloads import payload

BUCKET = "/v1/buckets/data?provider=aws"
LIST = (
    '{{"value":{{"uuid":"","props":"","prefix":"{prefix}","continuation_token":"{token}",'
    '"target":"","flags":"{flags}","pagesize":{size}}},"action":"list","name":""}}'
)
JOB = (
    '{{"show_active":null,"bck":{{"name":"","provider":"","namespace":{{"uuid":"","name":""}}}},'
    '"id":"{id}","kind":"prefetch-listrange"}}'
)
NAME_ONLY, NO_RECURSION, NO_FOLDERS, IS_FOLDER = 1 << 4, 1 << 11, 1 << 13, 1 << 8


def listed(world, prefix="", size=0, flags=NAME_ONLY | NO_RECURSION):
    found, token = [], ""
    while True:
        body = LIST.format(prefix=prefix, token=token, flags=flags, size=size)
        page = msgspec.msgpack.decode(world.request("GET", BUCKET, None, body).body)
        found += [(each["n"], bool(each.get("f", 0) & IS_FOLDER)) for each in page["Entries"]]
        if not (token := page["ContinuationToken"]):
            return found


@pytest.mark.parametrize("size", [0, 1, 2])
def test_a_listing_that_does_not_recurse_has_each_folder_once(world, size):
    for key in ["d.txt", "d/", "d/1", "d/e/2", "d/e/3", "d0", "z/1"]:
        world.put(key, b"")
    top = [("d.txt", False), ("d/", True), ("d0", False), ("z/", True)]
    assert listed(world, size=size) == top
    assert listed(world, "d", size) == top[:3]
    assert listed(world, "d/e", size) == [("d/e/", True)]
    assert listed(world, "d/", size, NO_RECURSION | NO_FOLDERS) == [("d/1", False)]


def test_a_long_folder_is_stepped_over(world):
    for key in [*(f"d/{number:04}" for number in range(3000)), "z"]:
        world.put(key, b"")
    world.origin.page_keys = 100
    assert listed(world) == [("d/", True), ("z", False)]
    assert len(world.origin.calls) < 30


def test_properties_are_shown_beside_the_clusters(world):
    head = world.request("HEAD", "/v1/buckets/data?dont_add_remote_bck_md=true&provider=aws")
    assert json.loads(head.headers["Ais-Bucket-Props"])["access"] == str(2**64 - 1)
    config = world.request("GET", "/v1/cluster?what=cluster_config").json()
    assert {"mirror", "ec", "chunks", "checksum", "write_policy", "rate_limit", "lru"} <= {*config}


def test_a_job_is_awaited_and_its_failure_found(world):
    world.put("a", b"abc")
    asked = {"action": "prefetch-listrange", "name": "", "value": {"objnames": ["a", "missing"]}}
    job_id = world.request("POST", BUCKET, None, json.dumps(asked)).body.decode()
    JobClient(world).wait(job_id)
    status, snapshots = (
        world.request("GET", f"/v1/cluster?what={what}", None, JOB.format(id=job_id)).json()
        for what in ("status", "qryxstats")
    )
    assert (status["kind"], bool(status["end_time"])) == ("prefetch-listrange", True)
    [snapshot] = snapshots["warmget"]
    assert snapshot["stats"] == {"loc-objs": "1", "loc-bytes": "3"}
    assert "missing" in snapshot["err"]


def test_the_commands_own_bodies_prefetch_evict_and_set_a_property(world):
    def send(method, value, action, query=""):
        body = f'{{"value":{value},"action":"{action}","name":""}}'
        answer = world.request(method, BUCKET + query, None, body)
        assert answer.status == 200, answer.body
        if answer.body:
            jobs.wait(answer.body.decode())
        return sorted(jobs.cached())

    jobs = JobClient(world)
    for key in ("d/1", "d/2", "e"):
        world.put(key, b"old")
    prefetch = (
        '{"template":"d/","objnames":null,"blob-threshold":0,"num-workers":0,"coer":false,'
        '"latest-ver":false}'
    )
    assert send("POST", prefetch, "prefetch-listrange") == ["d/1", "d/2"]
    assert send("DELETE", '{"template":"","objnames":["d/1"]}', "evict-listrange") == ["d/2"]
    world.put("d/2", b"new")
    latest = world.request("GET", "/v1/objects/data/d/2?latest-ver=true&provider=aws")
    assert latest.body == b"new"
    send("PATCH", '{"versioning":{"synchronize":true}}', "set-bprops")
    assert send("DELETE", "null", "evict-remote-bck", "&keep_bck_md=true") == []
    world.get("e")
    assert world.get("e").cache == "VALIDATED"


def test_a_copy_of_only_what_is_cached_is_refused(world):
    target = f"{BUCKET}&bck_to=aws/@%23/data/&presence="
    body = '{"action":"copy-bck","value":{"synchronize":true}}'
    assert world.request("POST", target + "2", None, body).status == 501
    assert world.request("POST", target + "0", None, body).status == 200


@pytest.mark.parametrize("size", [2 * 2**20, 17 * 2**20])
def test_a_put_of_no_stated_length_reaches_the_origin_with_one(real_world, size):
    world, body = real_world, payload(size)
    connection = http.client.HTTPConnection(urlsplit(world.url).netloc)
    connection.request("PUT", f"/v1/objects/{world.bucket}/key?provider=aws", iter([body]))
    assert connection.getresponse().status == 200
    connection.close()
    stored = world.origin.get_object(Bucket=world.bucket, Key="key")
    assert stored["Body"].read() == body
    assert stored["ETag"].endswith('-3"') == (size > 2**23)
