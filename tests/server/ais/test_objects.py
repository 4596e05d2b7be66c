"""AIStore's SDK reads, writes and lists through the proxy."""

import gzip
import random

import pytest
from aistore.sdk import BlobDownloadConfig, ListObjectFlag
from aistore.sdk.errors import AISError, ErrObjNotFound, ErrRemoteBckNotFound
from aistore.sdk.etl import ETLConfig

LARGE = random.Random(7).randbytes(3 * 2**20)


def read(bucket, key, **options):
    return bucket.object(key).get_reader(**options).read_all()


def test_a_read_is_cached_until_latest_is_asked_for(real_world, bucket, put):
    put("a b/ü?+%.txt", b"old")
    assert read(bucket, "a b/ü?+%.txt") == b"old"
    put("a b/ü?+%.txt", b"newer")
    assert read(bucket, "a b/ü?+%.txt") == b"old"
    assert read(bucket, "a b/ü?+%.txt", latest=True) == b"newer"
    assert real_world.get("a b/ü?+%.txt").served == ("HIT", b"newer")


def test_ranges_and_streams_give_the_right_bytes(bucket, put):
    put("large", LARGE)
    assert read(bucket, "large", byte_range="bytes=70000-70009") == LARGE[70000:70010]
    assert read(bucket, "large", byte_range="bytes=-5") == LARGE[-5:]
    assert bucket.object("large").get_reader().as_file().read() == LARGE
    assert b"".join(bucket.object("large").get_reader(chunk_size=2**20, num_workers=2)) == LARGE
    with pytest.raises(AISError, match="STATUS:416"):
        read(bucket, "large", byte_range="bytes=99999999-")


def test_an_object_stored_compressed_arrives_as_stored(bucket, put):
    packed = gzip.compress(b"text" * 100)
    put("packed", packed, ContentEncoding="gzip")
    assert read(bucket, "packed") == packed


def test_head_describes_the_object_and_whether_it_is_cached(bucket, put):
    put("a", b"hello", Metadata={"label": "cat"}, ChecksumAlgorithm="CRC32C")
    props = bucket.object("a").props
    assert (props.size, props.present, props.custom_metadata["label"]) == (5, False, "cat")
    assert (props.checksum_type, props.checksum_value) == ("crc32c", "9a71bb4c")
    read(bucket, "a")
    assert bucket.object("a").props.present


@pytest.mark.parametrize("body", [b"", b"new", LARGE], ids=len)
def test_a_put_reaches_the_origin_and_replaces_the_copy(real_world, bucket, put, body):
    put("a", b"old")
    read(bucket, "a")
    bucket.object("a").get_writer().put_content(body)
    stored = real_world.origin.get_object(Bucket=bucket.name, Key="a")
    assert stored["ContentType"] != "application/json"
    assert stored["Body"].read() == read(bucket, "a") == body


def test_a_put_over_https_gets_the_redirect_that_it_waits_for(
    make_world, seaweed_bucket, certificates, connect, monkeypatch
):
    for name in ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"):  # which would win over `ca_cert`
        monkeypatch.delenv(name, raising=False)
    world = make_world(seaweed_bucket, server=certificates.server)
    client = connect(world, ca_cert=str(certificates.ca_file))
    bucket = client.bucket(seaweed_bucket, "aws")
    bucket.object("a").get_writer().put_content(b"sized")
    bucket.object("b").get_writer().put_content(iter([b"un", b"sized"]))
    assert (read(bucket, "a"), read(bucket, "b")) == (b"sized", b"unsized")


def test_a_put_is_kept_where_the_bucket_caches_on_write(real_world, bucket):
    real_world.set_props({"cache_on_write": True})
    bucket.object("a").get_writer().put_content(b"kept")
    assert real_world.get("a").served == ("HIT", b"kept")


def test_what_is_missing_raises_the_exception_for_it(ais, bucket, put):
    put("a", b"old")
    read(bucket, "a")
    bucket.object("a").delete()
    with pytest.raises(ErrObjNotFound):
        read(bucket, "a")
    absent = ais.bucket("no-such-bucket", "aws")
    with pytest.raises(ErrRemoteBckNotFound):
        read(absent, "a")
    with pytest.raises(ErrRemoteBckNotFound):
        absent.list_objects()
    with pytest.raises(AISError, match="STATUS:404"):
        absent.head()


def test_a_put_that_the_origin_refuses_fails_with_its_reason(world, connect):
    absent = connect(world).bucket("no-such-bucket", "aws")
    with pytest.raises(ErrRemoteBckNotFound):
        absent.object("a").get_writer().put_content(b"lost")


def test_a_listing_comes_in_pages_and_shows_what_is_cached(bucket, put):
    for key in ("d/1", "d/2", "d/3", "d/4", "other"):
        put(key, b"12345")
    read(bucket, "d/2")
    read(bucket, "d/4")

    def names(**options):
        return [each.name for each in bucket.list_objects_iter("d/", **options)]

    first = bucket.list_objects("d/", page_size=2)
    entries = [(each.name, each.size, each.is_cached()) for each in first.entries]
    assert entries == [("d/1", 5, False), ("d/2", 5, True)]
    assert names(page_size=2) == names() == ["d/1", "d/2", "d/3", "d/4"]
    assert names(page_size=1, flags=[ListObjectFlag.CACHED]) == ["d/2", "d/4"]
    assert names(page_size=1, flags=[ListObjectFlag.NOT_CACHED]) == ["d/1", "d/3"]
    assert bucket.list_all_objects("nothing/") == []


def test_what_is_not_supported_is_refused_and_changes_nothing(real_world, ais, bucket, put):
    put("a", b"whole")
    target = bucket.object("a")
    evict_one = real_world.request(
        "DELETE", f"/v1/objects/{bucket.name}/a?provider=aws", body='{"action": "evict-listrange"}'
    )
    assert evict_one.status == 501
    for call in (
        lambda: read(bucket, "a", etl=ETLConfig("upper")),
        lambda: read(bucket, "a", blob_download_config=BlobDownloadConfig("1mb", "2")),
        lambda: read(bucket, "a", direct=True),
        lambda: target.get_writer().append_content(b"more"),
        lambda: target.get_writer().set_custom_props({"a": "b"}),
        lambda: target.copy(bucket.object("b")),
        lambda: target.multipart_upload().create(),
        lambda: bucket.copy(bucket, ext={"jpg": "png"}),
        lambda: bucket.objects(obj_names=["a"]).archive("all.tar"),
        lambda: bucket.transform("upper", bucket),
        lambda: bucket.info(),
        lambda: ais.bucket("x", "oci").list_objects(),
    ):
        with pytest.raises(AISError, match="STATUS:501"):
            call()
    assert read(bucket, "a", latest=True) == b"whole"
