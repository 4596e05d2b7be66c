"""AIStore's API, and S3's under `/s3`, are under the same rules as the rest."""

import pytest
from aistore.sdk.errors import AISError

from proxy.server.access.gate import Gate
from proxy.server.lane.recogniser import Recogniser

KEYS = {
    "admin": {"access_key": "admin", "secret_key": "admin-secret", "admin": True},
    "reader": {"access_key": "reader", "secret_key": "reader-secret", "read_only": True},
    "narrow": {
        "access_key": "narrow",
        "secret_key": "narrow-secret",
        "admin": True,
        "buckets": ["mine"],
    },
}
OBJECT = "/v1/objects/data/a?provider=aws"


@pytest.fixture
def keyed(make_world):
    world = make_world(keys=KEYS)
    world.put("a", b"hello")
    return world


def refused(status, *calls):
    for call in calls:
        with pytest.raises(AISError, match=f"STATUS:{status}"):
            call()


def test_without_keys_web_pages_are_kept_out(world):
    world.put("a", b"hello")
    assert world.request("GET", OBJECT).served == ("MISS", b"hello")
    for headers in ({"Origin": "http://page.example"}, {"Host": "page.example"}):
        assert world.request("GET", OBJECT, headers).json()["status"] == 403


def test_with_keys_only_a_whole_token_gets_in_and_none_is_repeated(keyed, caplog):
    caplog.set_level("DEBUG", "proxy")
    good = {"Authorization": "Bearer reader:reader-secret"}
    assert keyed.request("GET", OBJECT, good).served == ("MISS", b"hello")
    assert keyed.request("GET", OBJECT).status == 401
    for sent in ("Bearer reader:admin-secret", "Bearer ", "Bearer é", "Basic reader:reader-secret"):
        answer = keyed.request("GET", OBJECT, {"Authorization": sent})
        assert answer.status == 401
        assert "-secret" not in f"{answer.body}{answer.headers}{caplog.text}"


def test_a_reader_neither_writes_nor_administers(keyed, connect):
    client = connect(keyed, token="reader:reader-secret")
    bucket = client.bucket("data", "aws")
    refused(
        403,
        lambda: bucket.object("a").get_writer().put_content(b"changed"),
        bucket.object("a").delete,
        bucket.objects(obj_names=["a"]).prefetch,
        bucket.evict,
        lambda: bucket.make_request("patch", "set-bprops", {"cache_on_write": True}),
        lambda: bucket.make_request("patch", "reset-bprops"),
        client.job("prefetch-0123456789").status,
    )
    assert "Ais-Bucket-Props" not in bucket.head()
    assert bucket.object("a").get_reader().read_all() == b"hello"


def test_a_limited_admin_stays_within_its_buckets(keyed, connect):
    admin = connect(keyed, token="admin:admin-secret")
    job_id = admin.bucket("data", "aws").objects(obj_names=["a"]).prefetch()
    assert admin.job(job_id).wait(timeout=8)
    client = connect(keyed, token="narrow:narrow-secret")
    mine, data = client.bucket("mine", "aws"), client.bucket("data", "aws")
    backend = {"backend_bck": {"name": "data", "provider": "aws"}}
    refused(
        403,
        data.object("a").get_reader().read_all,
        data.list_objects,
        lambda: data.copy(mine),
        lambda: mine.copy(data),
        lambda: client.bucket("mine").make_request("patch", "set-bprops", backend),
    )
    refused(404, client.job(job_id).status, client.job(job_id).abort)


def test_the_s3_api_answers_under_s3_with_signatures(keyed):
    s3, latest = keyed.client("/s3"), keyed.client("/s3/_/latest")
    s3.put_object(Bucket="data", Key="s3/b c", Body=b"old")
    assert [each["Key"] for each in s3.list_objects_v2(Bucket="data")["Contents"]] == [
        "a",
        "s3/b c",
    ]
    assert s3.get_object(Bucket="data", Key="s3/b c")["Body"].read() == b"old"
    keyed.put("s3/b c", b"newer")
    assert s3.get_object(Bucket="data", Key="s3/b c")["Body"].read() == b"old"
    assert latest.get_object(Bucket="data", Key="s3/b c")["Body"].read() == b"newer"


def test_a_signature_covers_the_s3_prefix(keyed):
    url = keyed.client("/s3").generate_presigned_url("get_object", {"Bucket": "data", "Key": "a"})
    target = url.removeprefix(keyed.url)
    assert keyed.request("GET", target).served == ("MISS", b"hello")
    assert keyed.request("GET", target.removeprefix("/s3")).error == (403, "SignatureDoesNotMatch")


def test_where_the_host_names_the_bucket_the_prefixes_begin_keys(world):
    for key in ("s3/a", "v1/a"):
        world.put(key, key.encode())
        assert world.request("GET", f"/{key}", {"Host": "data.localhost"}).body == key.encode()


def test_the_lane_takes_reads_under_s3(world):
    recogniser = Recogniser(Gate(world.settings, on_loopback=True))
    for prefix, latest in ((b"/s3", False), (b"/s3/_/latest", True)):
        line, _ = recogniser.recognise(
            b"GET %b/data/a HTTP/1.1\r\nHost: localhost\r\n\r\n" % prefix
        )
        assert (line.read.ref[:2], line.read.options.latest) == (("data", "a"), latest)
