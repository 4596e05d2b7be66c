"""AIStore's SDK runs jobs, waits for them, and sets bucket properties."""

import json

import pytest
from aistore.sdk import ListObjectFlag
from aistore.sdk.errors import AISError

from tests.support.seaweed import temporary_bucket


def cached(bucket):
    return [each.name for each in bucket.list_all_objects(flags=[ListObjectFlag.CACHED])]


def read(bucket, key):
    return bucket.object(key).get_reader().read_all()


def properties(bucket):
    return json.loads(bucket.head()["Ais-Bucket-Props"])


def set_properties(bucket, **values):
    bucket.make_request("patch", "set-bprops", values)


def test_prefetch_and_evict_act_on_their_selections(ais, bucket, put):
    for number in range(4):
        put(f"s-{number:02}", b"old")
    job = ais.job(bucket.objects(obj_template="s-{00..02}").prefetch(num_workers=2))
    assert job.wait(timeout=8).success
    assert job.get_details().list_snapshots()[0].stats.objects == 3
    assert ais.job(bucket.objects(obj_names=["s-01"]).evict()).wait(timeout=8).success
    assert cached(bucket) == ["s-00", "s-02"]
    put("s-00", b"newer")
    assert ais.job(bucket.objects(obj_template="s-00").prefetch(latest=True)).wait(timeout=8)
    assert read(bucket, "s-00") == b"newer"


def test_a_job_that_failed_says_so_and_why(ais, bucket):
    job = ais.job(bucket.objects(obj_names=["absent"]).prefetch())
    for result in (job.wait(timeout=8), job.wait_for_idle(timeout=1)):
        assert not result.success
        assert "'absent'" in result.error


def test_a_job_can_be_aborted(world, connect):
    client = connect(world)
    group = client.bucket("data", "aws").objects(obj_template="{0..9999999}")
    job = client.job(group.prefetch(num_workers=1))
    assert not job.get_details().all_idle()
    job.abort()
    assert job.wait(timeout=8).error == "aborted"


def test_a_copy_with_sync_follows_its_source(ais, bucket, put, seaweed_client):
    put("a", b"old")
    put("b", b"gone")
    with temporary_bucket(seaweed_client) as name:
        other = ais.bucket(name, "aws")
        assert ais.job(bucket.copy(other, dry_run=True)).wait(timeout=8)
        assert other.list_all_objects() == []
        assert ais.job(bucket.copy(other)).wait(timeout=8)
        assert (read(other, "a"), read(other, "b")) == (b"old", b"gone")
        put("a", b"newer")
        seaweed_client.delete_object(Bucket=bucket.name, Key="b")
        assert ais.job(bucket.copy(other, sync=True)).wait(timeout=8)
        assert (read(other, "a"), cached(other)) == (b"newer", ["a"])
        (job_id,) = bucket.objects(obj_names=["a"]).copy(other, prepend="new/")
        assert ais.job(job_id).wait(timeout=8)
        assert read(other, "new/a") == b"newer"


def test_properties_take_effect_and_go_with_the_bucket_unless_kept(bucket, put):
    put("a", b"old")
    read(bucket, "a")
    set_properties(bucket, versioning={"validate_warm_get": True})
    put("a", b"newer")
    assert read(bucket, "a") == b"newer"
    bucket.evict(keep_md=True)
    assert cached(bucket) == []
    assert properties(bucket)["versioning"]["validate_warm_get"] is True
    bucket.evict()
    assert properties(bucket)["versioning"]["validate_warm_get"] is False
    with pytest.raises(AISError, match=r"STATUS:400.*mirror\.enabled"):
        set_properties(bucket, mirror={"enabled": True})


def test_a_local_name_reads_its_backend(ais, bucket, put):
    put("a", b"backed")
    local, backend = ais.bucket("local"), {"name": bucket.name, "provider": "aws"}
    set_properties(local, backend_bck=backend)
    assert properties(local)["backend_bck"] == backend
    assert read(local, "a") == b"backed"
    assert [each.name for each in local.list_all_objects()] == ["a"]
