import random

import pytest

from tests.support.script import Says, Status
from tests.support.seaweed import temporary_bucket
from tests.support.waiting import wait_until

LARGE = random.Random(2).randbytes(11 * 2**20)
THRESHOLD = 6 * 2**20
METADATA = {"ContentType": "text/x-shard", "Metadata": {"owner": "vision"}}
BEGUN = Says(
    b"<InitiateMultipartUploadResult><UploadId>u</UploadId></InitiateMultipartUploadResult>"
)


@pytest.fixture(scope="module")
def target(seaweed_client):
    with temporary_bucket(seaweed_client) as name:
        yield name


@pytest.fixture(params=["server-side", "streamed"])
def route(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr("proxy.jobs.transfer.share_an_origin", lambda *_: False)
    return request.param


def test_a_copy_keeps_bytes_and_metadata_and_is_skipped_next_time(
    make_jobs, seaweed_bucket, target, route
):
    jobs = make_jobs(seaweed_bucket)
    s3, bodies = jobs.world.origin, {"empty": b"", "a b+ü%?&": b"small", "large": LARGE}
    for key, body in bodies.items():
        s3.put_object(Bucket=seaweed_bucket, Key=key, Body=body, **METADATA)
    spec = {"to_bucket": target, "to_prefix": f"{route}/", "blob_threshold": THRESHOLD}
    assert jobs.counts("cp", **spec) == {"done": 3}
    for key, body in bodies.items():
        copy = s3.get_object(Bucket=target, Key=f"{route}/{key}")
        assert copy["Body"].read() == body
        assert (copy["ContentType"], copy["Metadata"]["owner"]) == ("text/x-shard", "vision")
    assert copy["ETag"].endswith('-3"')
    assert bool(jobs.cached()) is (route == "streamed")
    assert jobs.counts("cp", **spec) == {"skipped": 3}
    assert jobs.counts("cp", keys=list(bodies), **spec) == {"skipped": 3}

    def read_copy():
        return jobs.world.s3.get_object(Bucket=target, Key=f"{route}/large")["Body"].read()

    assert read_copy() == LARGE
    s3.put_object(Bucket=seaweed_bucket, Key="large", Body=LARGE[::-1])
    assert jobs.counts("cp", latest=True, **spec) == {"done": 1, "skipped": 2}
    assert read_copy() == LARGE[::-1]


def test_a_small_source_that_was_uploaded_in_parts_is_copied_once(make_jobs, seaweed_bucket):
    jobs = make_jobs(seaweed_bucket)
    s3, name = jobs.world.origin, {"Bucket": seaweed_bucket, "Key": "in/a"}
    name["UploadId"] = s3.create_multipart_upload(**name)["UploadId"]
    part = {"PartNumber": 1, "ETag": s3.upload_part(PartNumber=1, Body=b"x", **name)["ETag"]}
    s3.complete_multipart_upload(MultipartUpload={"Parts": [part]}, **name)
    spec = {"prefix": "in/", "to_bucket": seaweed_bucket, "to_prefix": "out/"}
    assert jobs.counts("cp", **spec) == {"done": 1}
    assert jobs.counts("cp", **spec) == {"skipped": 1}


def test_a_copy_whose_etag_turns_out_different_is_made_again_with_a_mark(world, jobs):
    world.put("a", b"x")
    world.origin.create_bucket("to")
    assert jobs.counts("cp", to_bucket="to") == {"done": 1}  # this origin's copies are empty
    assert "x-amz-meta-warmget-source" in world.origin.buckets["to"].current["a"].headers


@pytest.fixture
def orphan(world):
    """At the destination and cached, with no source."""
    for key in ("p/kept", "p/orphan", "q/outside"):
        world.origin.put("to", key, b"x")
        world.request("GET", f"/to/{key}")
    world.put("p/kept", b"x")
    return "p/orphan"


@pytest.mark.parametrize("selection", [{"prefix": "p/"}, {"keys": ["p/kept", "p/orphan"]}])
@pytest.mark.parametrize("delete_remote", [False, True])
def test_a_sync_deletes_at_the_destination_only_when_told(
    world, jobs, orphan, selection, delete_remote
):
    spec = {"to_bucket": "to", "sync": True, "delete_remote": delete_remote, **selection}
    assert jobs.preview("cp", **spec) == [("delete" if delete_remote else "prune", orphan)]
    assert jobs.counts("cp", **spec)["pruned"] == 1
    assert jobs.preview("evict", bucket="to") == [("evict", "p/kept"), ("evict", "q/outside")]
    changes = [(c.method, c.key) for c in world.origin.calls if c.method not in ("GET", "HEAD")]
    assert changes == [("DELETE", orphan)] * delete_remote


@pytest.mark.parametrize("selection", [{}, {"keys": ["p/orphan"]}])
def test_a_mistyped_source_bucket_deletes_nothing(world, jobs, orphan, selection):
    spec = {"to_bucket": "to", "sync": True, "delete_remote": True, **selection}
    job = jobs.run("cp", bucket="dtaa", **spec)
    assert (job["state"], job["pruned"]) == ("failed", 0)
    assert orphan in world.origin.buckets["to"].current


@pytest.mark.parametrize(
    "fault", [Status(403, "Denied"), Says(b"<Error><Code>Denied</Code></Error>")]
)
def test_a_failed_part_aborts_the_upload(world, jobs, fault):
    world.put("a", LARGE)
    world.origin.create_bucket("to")
    world.origin.fail(BEGUN, method="POST")
    world.origin.fail(fault, method="PUT", nth=2)
    job = jobs.run("cp", to_bucket="to", blob_threshold=THRESHOLD)
    assert jobs.failures(job["id"])["a"].startswith("Denied")
    assert [c.query for c in world.origin.calls if c.method == "DELETE"] == [{"uploadId": "u"}]


def test_a_stop_aborts_the_upload(world, jobs):
    world.put("a", LARGE)
    world.origin.create_bucket("to")
    world.origin.fail(BEGUN, method="POST")
    part = world.origin.hold_request(method="PUT")
    job_id = jobs.start("cp", to_bucket="to", blob_threshold=THRESHOLD)
    part.wait_until_reached()
    assert jobs.stop(job_id)["state"] == "stopped"
    assert "DELETE" in world.origin.methods
    wait_until(part.caller_has_left, "the part is given up")
