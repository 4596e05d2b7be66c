"""Each kind of write does through the proxy what it does at the origin."""

import io
import secrets

import pytest
from boto3.s3.transfer import TransferConfig
from botocore.exceptions import ClientError

from tests.support.payloads import payload
from tests.support.script import Says, ShortBody, Status

PROLOGUE = b'<?xml version="1.0" encoding="UTF-8"?>\n   '
FAILURE = b"<Error><Code>InternalError</Code><Message>Try again.</Message></Error>"


def put_and_warm(world, key, body):
    answer = world.s3.put_object(Bucket=world.bucket, Key=key, Body=body)
    assert [world.get(key).served for _ in range(2)] == [("MISS", body), ("HIT", body)]
    return answer


def test_a_put_works_as_the_first_request_after_a_start(real_world):
    put_and_warm(real_world, "日本/a+b c=d&e", payload(2**21))


def test_a_multipart_upload_over_a_cached_key_is_read_back(real_world):
    put_and_warm(real_world, "key", b"old")
    content = payload(9 * 2**20)
    classic = TransferConfig(preferred_transfer_client="classic")
    real_world.s3.upload_fileobj(io.BytesIO(content), real_world.bucket, "key", Config=classic)
    assert real_world.get("key").served == ("MISS", content)


def test_parts_leave_the_cached_object_alone(real_world):
    s3, which = real_world.s3, {"Bucket": real_world.bucket, "Key": "key"}
    put_and_warm(real_world, "key", b"old")
    which["UploadId"] = s3.create_multipart_upload(**which)["UploadId"]
    s3.upload_part(**which, PartNumber=1, Body=b"part")
    s3.abort_multipart_upload(**which)
    assert real_world.get("key").served == ("HIT", b"old")


def test_a_copy_replaces_its_target_and_leaves_its_source_cached(real_world):
    world = real_world
    put_and_warm(world, "from a+b", b"new")
    put_and_warm(world, "to", b"old")
    world.s3.copy_object(Bucket=world.bucket, Key="to", CopySource=f"{world.bucket}/from a+b")
    assert [world.get(key).served for key in ("to", "from a+b")] == [
        ("MISS", b"new"),
        ("HIT", b"new"),
    ]


def test_delete_objects_with_only_a_crc32_invalidates_each_key(real_world):
    world, keys, sent = real_world, ["a&b<c>", " spaced ", "日本"], []
    for key in [*keys, "spared"]:
        put_and_warm(world, key, b"body")
    world.s3.meta.events.register("before-send", lambda request, **_: sent.append(request.headers))
    world.s3.delete_objects(Bucket=world.bucket, Delete={"Objects": [{"Key": key} for key in keys]})
    assert ("x-amz-checksum-crc32" in sent[0], "Content-MD5" in sent[0]) == (True, False)
    assert [world.get(key).status for key in keys] == [404] * 3
    assert world.get("spared").cache == "HIT"


def test_keys_to_delete_are_read_as_xml_has_them(world):
    for key in ("a\r\nb", "c\nd", "e<f"):
        world.warm(key, b"body")
    keys = ["a&#13;&#10;b", "c\r\nd", "e<!-- -->\x3c![CDATA[<]]>f"]
    objects = "".join(f"<s:Object><s:Key>{key}</s:Key></s:Object>" for key in keys)
    document = f'<s:Delete xmlns:s="s3">{objects}</s:Delete>'
    assert world.request("POST", "/data?delete", body=document).status == 200
    assert [world.get(key).status for key in ("a\r\nb", "c\nd", "e<f")] == [404] * 3


@pytest.mark.parametrize(
    ("document", "code"),
    [
        ('<!DOCTYPE d [<!ENTITY k "key">]><Delete><Key>&k;</Key></Delete>', "MalformedXML"),
        ("<Delete><Key>k<b/>ey</Key></Delete>", "MalformedXML"),
        ('<?xml version="1.0" encoding="none"?><Delete/>', "MalformedXML"),
        ("<Delete>", "MalformedXML"),
        (f"<Delete>{'<Key>key</Key>' * 1001}</Delete>", "MalformedXML"),
        (" " * (2**23 + 1), "MaxMessageLengthExceeded"),
    ],
    ids=["entity", "nested", "encoding", "unclosed", "many", "long"],
)
def test_a_list_of_keys_that_cannot_be_read_safely_is_not_sent(world, document, code):
    assert world.request("POST", "/data?delete", body=document).error == (400, code)
    assert not world.origin.calls


def test_a_failed_condition_comes_back_as_the_origin_gave_it(real_world):
    s3, which = real_world.s3, {"Bucket": real_world.bucket, "Key": "key"}
    etag = s3.put_object(**which, Body=b"first", IfNoneMatch="*")["ETag"]
    with pytest.raises(ClientError, match="PreconditionFailed"):
        s3.put_object(**which, Body=b"second", IfNoneMatch="*")
    s3.put_object(**which, Body=b"third", IfMatch=etag)
    assert real_world.get("key").body == b"third"


def test_new_tags_show_in_the_next_reads_headers(real_world):
    put_and_warm(real_world, "key", b"body")
    tagging = {"TagSet": [{"Key": "split", "Value": "train"}]}
    real_world.s3.put_object_tagging(Bucket=real_world.bucket, Key="key", Tagging=tagging)
    assert real_world.get("key").headers["x-amz-tagging-count"] == "1"


def test_delete_markers_and_deleted_versions_are_seen_at_once(make_world, versioned_bucket):
    world, which = make_world(versioned_bucket), {"Bucket": versioned_bucket, "Key": "key"}
    put_and_warm(world, "key", b"first")
    second = put_and_warm(world, "key", b"second")["VersionId"]
    marker = world.s3.delete_object(**which)["VersionId"]
    assert world.get("key").status == 404
    world.s3.delete_object(**which, VersionId=marker)
    assert world.get("key").body == world.get("key", f"versionId={second}").body == b"second"
    world.s3.delete_object(**which, VersionId=second)
    assert world.get("key").body == b"first"
    assert world.get("key", f"versionId={second}").status == 404


def test_a_bucket_is_made_configured_and_deleted(real_world):
    s3, name = real_world.s3, f"made-{secrets.token_hex(4)}"
    s3.create_bucket(Bucket=name)
    s3.put_bucket_versioning(Bucket=name, VersioningConfiguration={"Status": "Enabled"})
    assert real_world.origin.get_bucket_versioning(Bucket=name)["Status"] == "Enabled"
    s3.delete_bucket(Bucket=name)
    assert real_world.request("HEAD", f"/{name}").status == 404


@pytest.mark.parametrize(
    ("call", "outcome"),
    [
        ("PUT /data", "HIT"),
        ("PUT /data?tagging", "HIT"),
        ("POST /data/key?select&select-type=2", "HIT"),
        ("PUT /data?versioning", "MISS"),
        ("PUT /data/key?retention", "MISS"),
        ("PUT /data/key?legal-hold", "MISS"),
        ("POST /data/key?restore", "MISS"),
        ("PUT /data/key?partNumber=x&uploadId=1", "MISS"),
        ("POST /data/key?a-call-of-the-future", "MISS"),
    ],
)
def test_a_call_drops_the_copy_unless_it_is_known_to_change_nothing(world, call, outcome):
    world.warm("key", b"body")
    world.origin.fail(Says(b""))
    assert world.request(*call.split()).status == 200
    assert world.get("key").cache == outcome


def test_a_rename_invalidates_its_source(world):
    world.warm("a b", b"body")
    world.request("PUT", "/data/new?renameObject", {"x-amz-rename-source": "/data/a%20b"})
    assert world.get("a b").cache == "MISS"


def test_a_200_with_an_error_in_it_is_relayed_as_a_failure(world):
    which = {"Bucket": world.bucket, "Key": "key"}
    world.origin.fail(Says(PROLOGUE + FAILURE), times=2)
    with pytest.raises(ClientError, match="InternalError"):
        world.s3.complete_multipart_upload(**which, UploadId="1")
    with pytest.raises(ClientError, match="InternalError"):
        world.s3.copy_object(**which, CopySource="data/other")


def test_whitespace_that_keeps_a_connection_alive_is_relayed_as_it_comes(world):
    world.origin.fail(Says(PROLOGUE + FAILURE))
    slow = world.origin.hold_body(at=len(PROLOGUE), method="POST")
    client = world.send("POST", "/data/key?uploadId=1")
    assert client.read(len(PROLOGUE)) == PROLOGUE
    slow.release()
    assert client.finish().body == PROLOGUE + FAILURE


def test_an_answer_that_breaks_off_is_no_acknowledgement(world):
    world.origin.fail(Says(PROLOGUE + b"<Result/>"))
    world.origin.fail(ShortBody(after=len(PROLOGUE)))
    assert not world.request("POST", "/data/key?uploadId=1").complete


def test_the_client_is_given_our_address_and_never_the_origins(world):
    theirs, ours = f"{world.origin.url}/data/a%20b", f"{world.url}/data/a%20b"
    document = "<Result><Location>{}</Location></Result>"
    world.origin.fail(Says(document.format(theirs).encode(), headers={"Location": theirs}))
    response = world.request("POST", "/data/a%20b?uploadId=1")
    assert (response.headers["Location"], response.body.decode()) == (ours, document.format(ours))


def test_a_write_is_never_redirected(world):
    world.origin.fail(Status(307, "TemporaryRedirect", {"Location": world.origin.url}))
    response = world.request("PUT", "/data/key", body=b"body")
    assert (response.error, response.headers["Location"]) == ((502, "BadGateway"), None)


def test_a_write_by_the_latest_endpoint_gains_no_cache_control(world):
    world.client("/_/latest").put_object(Bucket=world.bucket, Key="key", Body=b"body")
    assert [call.headers["Cache-Control"] for call in world.origin.calls] == [None]


def test_an_upload_by_html_form_is_refused_clearly(world):
    response = world.request("POST", "/data", {"Content-Type": "multipart/form-data"}, b"--")
    assert response.error == (501, "NotImplemented")
    assert b"presigned PUT" in response.body
    assert not world.origin.calls
