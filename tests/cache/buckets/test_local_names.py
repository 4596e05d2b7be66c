"""Several origins, and names that are pointed at their buckets."""

import base64
import hashlib

import pytest
from botocore.exceptions import ClientError

from proxy.cli.demo.seaweed import running_seaweed
from tests.support.ais_cluster import Cluster
from tests.support.scripted import ScriptedOrigin
from tests.support.waiting import wait_until
from tests.support.world import BLOCK


def point(world, name, backend):
    world.set_props({"backend_bck": backend}, name)


def read(world, name, key="key", headers=None):
    return world.request("GET", f"/{name}/{key}", headers)


@pytest.fixture
def second():
    with ScriptedOrigin() as origin:
        yield origin


@pytest.fixture
def other(tmp_path):
    """Ask for it before `real_world`, whose keys in the environment would replace its own."""
    with running_seaweed(tmp_path) as server:
        yield server


def test_a_repointed_name_keeps_what_matches_twice(other, real_world, seaweed_bucket):
    bodies = {"twice": b"ETag and CRC32C", "once": b"the ETag alone"}
    other.client().create_bucket(Bucket="moved")
    for client, bucket in (real_world.origin, seaweed_bucket), (other.client(), "moved"):
        for key, algorithm in ("twice", "CRC32C"), ("once", "SHA256"):
            client.put_object(Bucket=bucket, Key=key, Body=bodies[key], ChecksumAlgorithm=algorithm)
    keys = {"access_key": other.access_key, "secret_key": other.secret_key}
    real_world.restart(origins={"other": {"url": other.url, "buckets": ("mov*",), **keys}})

    def outcomes():
        served = {key: read(real_world, "local", key).served for key in bodies}
        assert {key: body for key, (_, body) in served.items()} == bodies
        return [outcome for outcome, _ in served.values()]

    point(real_world, "local", f"s3://{seaweed_bucket}")
    assert (outcomes(), outcomes()) == (["MISS", "MISS"], ["HIT", "HIT"])
    point(real_world, "local", "s3://moved")
    assert (outcomes(), outcomes()) == (["VALIDATED", "REFRESHED"], ["HIT", "HIT"])


def test_every_worker_follows_at_once(make_world):
    world = make_world(process=True, server={"workers": 2})
    for bucket in ("one", "two", "one"):
        world.origin.put(bucket, "key", bucket.encode())
        point(world, "local", f"s3://{bucket}")
        assert {read(world, "local").body for _ in range(12)} == {bucket.encode()}


def test_a_part_from_one_source_is_not_completed_from_another(world):
    for bucket in "ab":
        world.origin.put(bucket, "key", bucket.encode() * 4 * BLOCK, {"ETag": '"alike"'})
    point(world, "local", "s3://a")
    assert read(world, "local", headers={"Range": "bytes=0-1"}).body == b"aa"
    point(world, "local", "s3://b")
    assert read(world, "local").body == b"b" * 4 * BLOCK


@pytest.mark.parametrize("writer", ["data", "one", "s3:data"])
def test_a_write_is_seen_through_every_name(make_world, writer):
    world = make_world(buckets={"one": {"backend_bck": "s3://data"}})
    point(world, "two", "s3://data")
    names = ("data", "one", "two", "s3:data")
    world.put("key", b"old")
    assert {read(world, name).body for name in names} == {b"old"}
    assert world.request("PUT", f"/{writer}/key", body=b"new").status == 200
    assert {read(world, name).body for name in names} == {b"new"}


def test_a_write_is_seen_through_a_name_that_was_made_during_it(world):
    world.put("key", b"old")
    gate = world.origin.hold_request(method="PUT")
    write = world.send("PUT", "/data/key", body=b"new")
    wait_until(lambda: "PUT" in world.origin.methods, "the write is at the origin")
    point(world, "local", "s3://data")
    assert read(world, "local").body == b"old"
    gate.release()
    assert write.finish().status == 200
    assert read(world, "local").body == b"new"


def test_a_name_that_comes_back_sees_the_writes_it_missed(world):
    world.origin.put("data", "other", b"old")
    point(world, "local", "s3://data")
    assert read(world, "local", "other").body == b"old"
    point(world, "local", "s3://elsewhere")
    world.request("PUT", "/data/other", body=b"new")
    point(world, "local", "s3://data")
    assert read(world, "local", "other").body == b"new"


def test_names_form_no_chain(world):
    world.origin.put("one", "key", b"one")
    world.origin.put("two", "key", b"two")
    point(world, "one", "s3://two")
    point(world, "two", "s3://one")
    assert (read(world, "one").body, read(world, "two").body) == (b"two", b"one")


@pytest.mark.parametrize(
    ("name", "backend", "complaint"),
    [
        ("new", "ais://local", "is itself a local name"),
        ("new", "gs://data", 'no origin has provider = "gcs"'),
        ("new", "data", "expected s3://"),
        ("new", "s3://data/folder", "expected s3://"),
        ("s3:new", "s3://data", "only a local name"),
    ],
)
def test_a_bad_backend_is_refused(world, name, backend, complaint):
    point(world, "local", "s3://data")
    answer = world.props_request("PATCH", {"backend_bck": backend}, name)
    assert answer.status == 400
    assert complaint in answer.json()["message"]


def test_no_name_gets_round_the_allowed_buckets(make_world):
    world = make_world(server={"allowed_buckets": ("local", "data")})
    world.origin.put("secret", "key", b"hidden")
    assert world.props_request("PATCH", {"backend_bck": "s3://secret"}, "local").status == 403
    assert read(world, "s3:secret").status == 403
    point(world, "local", "s3://data")


def test_a_missing_provider_is_not_stood_in_for(world):
    world.put("key", b"from S3")
    assert read(world, "gs:data").status == 404


def test_an_exact_name_beats_a_pattern(make_world, second):
    second.put("data", "key", b"exact")
    second.put("dates", "key", b"not here")
    with Cluster() as cluster:
        cluster.put("dates", "key", b"pattern")
        exact = {"url": second.url, "buckets": ("data",)}
        world = make_world(origins={"a": cluster.settings | {"buckets": ("d*",)}, "b": exact})
        assert (read(world, "data").body, read(world, "dates").body) == (b"exact", b"pattern")


def test_a_copy_never_takes_the_wrong_origins_bucket(make_world, second):
    world = make_world(origins={"second": {"url": second.url, "buckets": ("far",)}})
    with pytest.raises(ClientError, match="NotImplemented"):
        world.s3.copy_object(Bucket="data", Key="copy", CopySource="far/key")
    assert world.origin.calls == second.calls == []


def test_s3_clients_see_only_the_local_name(real_world, seaweed_bucket):
    point(real_world, "local", f"s3://{seaweed_bucket}")
    s3, where = real_world.s3, {"Bucket": "local", "Key": "key"}
    body = f"<Name>{seaweed_bucket}</Name>".encode()
    upload = s3.create_multipart_upload(**where)
    where["UploadId"] = upload["UploadId"]
    digest = base64.b64encode(hashlib.md5(body).digest()).decode()
    etag = s3.upload_part(**where, PartNumber=1, Body=body, ContentMD5=digest)["ETag"]
    parts = s3.list_parts(**where)
    done = s3.complete_multipart_upload(
        **where, MultipartUpload={"Parts": [{"PartNumber": 1, "ETag": etag}]}
    )
    assert {upload["Bucket"], parts["Bucket"], done["Bucket"]} == {"local"}
    s3.copy_object(Bucket=seaweed_bucket, Key="copy", CopySource="local/key")
    listing = s3.list_objects_v2(Bucket="local")
    assert (listing["Name"], listing["KeyCount"]) == ("local", 2)
    assert s3.get_object(Bucket="local", Key="copy", PartNumber=1)["Body"].read() == body


def test_each_s3_origin_signs_as_itself(make_world, second, tmp_path, monkeypatch):
    (tmp_path / "aws").write_text("[far]\naws_access_key_id = FAR\naws_secret_access_key = x\n")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "aws"))
    world = make_world(origins={"far": {"url": second.url, "buckets": ("far",), "profile": "far"}})
    for name, origin, signer in ("far", second, "FAR"), ("data", world.origin, "dummy"):
        read(world, name)
        assert f"Credential={signer}/" in origin.calls[0].headers["Authorization"]
