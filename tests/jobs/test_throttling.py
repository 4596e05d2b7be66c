"""Jobs lose nothing to throttling or to a passing fault, and keep no client waiting for it."""

import base64
import hashlib
import math
from collections import Counter
from urllib.parse import unquote
from xml.etree import ElementTree

import pytest

from proxy.jobs.upload import Upload
from proxy.origin import retry_policy
from tests.support.job_client import JobClient
from tests.support.memory_s3 import Reply, document, elements
from tests.support.payloads import payload
from tests.support.script import Reset, Says, Status
from tests.support.waiting import wait_until

SLOW_DOWN = Status(503, "SlowDown")
SMALL, LARGE = payload(1000), payload(11 * 2**20)
TO = {"to_bucket": "to", "blob_threshold": 6 * 2**20}


@pytest.fixture(autouse=True)
def _brisk_retries(monkeypatch):
    monkeypatch.setattr(retry_policy, "_FIRST_BACKOFF", 0.001)
    monkeypatch.setattr(retry_policy, "_LONGEST_BACKOFF", 0.01)
    monkeypatch.setattr(retry_policy, "_LEAST_RATE", 200)


@pytest.fixture
def world(make_world):
    return make_world(origin={"retries": 1})


def test_a_prefetch_rides_out_throttling_of_its_listing_and_its_objects(world, jobs):
    keys = [f"key-{number}" for number in range(20)]
    for key in keys:
        world.put(key, SMALL)
        world.origin.fail(SLOW_DOWN, key=key, times=5)
    world.origin.page_keys = 8
    world.origin.fail(SLOW_DOWN, key="", nth=2, times=10)
    assert jobs.counts("prefetch") == {"done": 20}
    assert Counter(call.status for call in world.origin.calls)[503] == 110
    assert {world.get(key).served for key in keys} == {("HIT", SMALL)}


def test_a_client_does_not_share_the_wait_of_a_job(world, jobs):
    world.put("key", SMALL)
    world.origin.fail(SLOW_DOWN, key="key", times=math.inf)
    gate = world.origin.hold_answer(key="key")
    job = jobs.start("prefetch", keys=["key"])
    gate.wait_until_reached()
    reader = world.begin_get("key")
    world.catch_up()
    gate.release()
    assert reader.finish().status == 503
    wait_until(lambda: len(world.origin.calls) > 10, "the job goes on trying")
    world.origin.heal()
    assert jobs.wait(job)["done"] == 1


def test_a_key_fails_once_the_wait_is_over(make_jobs):
    jobs = make_jobs(origin={"retries": 1, "throttle_wait": 0.05})
    jobs.world.origin.fail(SLOW_DOWN, times=math.inf)
    job = jobs.run("prefetch", keys=["key"])
    assert jobs.failures(job["id"])["key"].startswith("SlowDown")


class Target:
    """Adds S3's copies, multipart uploads and Object Lock to the scripted origin's bucket `to`."""

    def __init__(self, origin):
        self.origin, self.parts, self.is_locked = origin, {}, False
        self._answer, origin.answer = origin.answer, self.answer
        origin.create_bucket("to")

    def answer(self, call, **options):
        if call.bucket != "to" or call.method not in ("PUT", "POST"):
            return self._answer(call, **options)
        if "uploads" in call.query:
            return document(200, "InitiateMultipartUploadResult", elements(UploadId="u"))
        if call.method == "POST":
            numbers = ElementTree.fromstring(call.body).iter("PartNumber")
            body = b"".join(self.parts[number.text] for number in numbers)
            etag = self.origin.put("to", call.key, body).etag
            return document(200, "CompleteMultipartUploadResult", elements(ETag=etag))
        body, source = call.body, call.headers["x-amz-copy-source"]
        md5 = base64.b64encode(hashlib.md5(body).digest()).decode()
        if source:
            body = self.origin.buckets["data"].current[unquote(source).split("/", 2)[2]].body
            if wanted := call.headers["x-amz-copy-source-range"]:
                first, last = map(int, wanted[6:].split("-"))
                body = body[first : last + 1]
        elif self.is_locked and not call.headers["Content-MD5"]:
            text = "Content-MD5 OR x-amz-checksum- HTTP header is required with Object Lock"
            return document(400, "Error", elements(Code="InvalidRequest", Message=text))
        elif call.headers["Content-MD5"] not in (None, md5):
            return document(400, "Error", elements(Code="BadDigest"))
        if "partNumber" in call.query:
            self.parts[call.query["partNumber"]] = body
        else:
            self.origin.put("to", call.key, body)
        etag = f'"{hashlib.md5(body).hexdigest()}"'
        return (
            document(200, "CopyResult", elements(ETag=etag))
            if source
            else Reply(200, {"ETag": etag})
        )

    def body_of(self, key):
        return self.origin.buckets["to"].current[key].body


@pytest.fixture
def target(world):
    return Target(world.origin)


@pytest.fixture(params=["server-side", "streamed", "streamed past the cache"])
def route(request, world, monkeypatch):
    if request.param != "server-side":
        monkeypatch.setattr("proxy.jobs.transfer.share_an_origin", lambda *_: False)
    if request.param == "streamed past the cache":
        world.restart(cache={"size": 2**21})
    return request.param


ERROR_IN_200 = Says(b"<Error><Code>InternalError</Code></Error>")
FAULTS = {
    "200 with an error on a PUT": (SMALL, ERROR_IN_200, {"method": "PUT"}),
    "503 on a PUT": (SMALL, SLOW_DOWN, {"method": "PUT"}),
    "a PUT throttled for long": (SMALL, SLOW_DOWN, {"method": "PUT", "times": 9}),
    "503 on Create": (LARGE, SLOW_DOWN, {"method": "POST"}),
    "500 on a part": (LARGE, Status(500), {"method": "PUT", "nth": 2}),
    "a reset on a part": (LARGE, Reset(), {"method": "PUT", "nth": 3}),
    "500 on Complete": (LARGE, Status(500), {"method": "POST", "nth": 2}),
    "200 with an error on Complete": (LARGE, ERROR_IN_200, {"method": "POST", "nth": 2}),
}


@pytest.mark.parametrize(("body", "fault", "which"), FAULTS.values(), ids=FAULTS)
def test_cp_retries_a_write_that_fails(world, jobs, target, route, body, fault, which):
    world.put("key", body)
    world.origin.fail(fault, **which)
    assert jobs.counts("cp", **TO) == {"done": 1}
    assert target.body_of("key") == body
    writes = sum(call.method in ("PUT", "POST") for call in world.origin.calls)
    assert writes == (1 if body is SMALL else 5) + which.get("times", 1)


def test_cp_keeps_to_the_number_of_retries(world, jobs, target, route):
    world.put("key", SMALL)
    world.origin.fail(Status(500), method="PUT", times=math.inf)
    assert jobs.counts("cp", **TO) == {"failed": 1}
    assert world.origin.methods.count("PUT") == 2


@pytest.mark.parametrize("route", ["streamed past the cache"], indirect=True)
def test_a_part_is_not_sent_again_from_another_version(world, jobs, target, route):
    world.put("key", LARGE)
    gate = world.origin.hold_answer(method="PUT", nth=2)
    world.origin.fail(Status(500), method="PUT", nth=2)
    job = jobs.start("cp", **TO)
    gate.wait_until_reached()
    world.put("key", LARGE[::-1])
    gate.release()
    assert jobs.wait(job)["failed"] == 1
    assert "key" not in world.origin.buckets["to"].current


def test_cp_sends_checksums_to_a_bucket_with_object_lock(world, jobs, target, route):
    target.is_locked, bodies = True, {"empty": b"", "large": LARGE, "small": SMALL}
    for key, body in bodies.items():
        world.put(key, body)
    assert jobs.counts("cp", num_workers=1, **TO) == {"done": 3}
    assert {key: target.body_of(key) for key in bodies} == bodies
    assert [call.status for call in world.origin.calls].count(400) == (route != "server-side")


def test_a_real_store_takes_those_checksums(make_world, seaweed_bucket, monkeypatch):
    monkeypatch.setattr("proxy.jobs.transfer.share_an_origin", lambda *_: False)
    monkeypatch.setattr(
        Upload, "sends_md5", property(lambda _: True, lambda *_: None), raising=False
    )
    jobs = JobClient(make_world(seaweed_bucket))
    s3, name = jobs.world.origin, {"Bucket": seaweed_bucket}
    s3.put_object(Key="in/key", Body=LARGE, **name)
    spec = TO | {"to_bucket": seaweed_bucket, "to_prefix": "out/", "prefix": "in/"}
    assert jobs.counts("cp", **spec) == {"done": 1}
    assert s3.get_object(Key="out/in/key", **name)["Body"].read() == LARGE
