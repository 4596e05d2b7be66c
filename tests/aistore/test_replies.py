"""GetBatch and `archpath`: the same requests to AIStore and to warmget."""

import email
import io
import json
import tarfile
import zipfile

import pytest

MEMBERS = {"0001.jpg": b"picture", "0001.cls": b"3", "dir/0002.jpg": b"other", "empty": b""}
OBJECTS = {"a": b"first", "d/b": b"x" * 700, "nothing": b""}
SHARDS = ["s.tar", "s.zip"]


def packed(name):
    buffer = io.BytesIO()
    if name.endswith(".zip"):
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for member, body in MEMBERS.items():
                archive.writestr(member, body)
        return buffer.getvalue()
    with tarfile.open(fileobj=buffer, mode="w" if name.endswith(".tar") else "w:gz") as archive:
        for member, body in MEMBERS.items():
            (info := tarfile.TarInfo(member)).size = len(body)
            archive.addfile(info, io.BytesIO(body))
    return buffer.getvalue()


def unpacked(body):
    if body.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(body)) as archive:
            return [(each.filename, archive.read(each)) for each in archive.infolist()]
    with tarfile.open(fileobj=io.BytesIO(body)) as archive:
        return [(each.name, archive.extractfile(each).read()) for each in archive]


@pytest.fixture
def bucket(cloud_bucket, seaweed_client, ours, theirs):
    for key, body in (OBJECTS | {name: packed(name) for name in [*SHARDS, "s.tgz"]}).items():
        seaweed_client.put_object(Bucket=cloud_bucket, Key=key, Body=body)
        for side in (ours, theirs):
            assert side.get(cloud_bucket, key).body == body
    return cloud_bucket


def batch(side, bucket, entries, options):
    """The archive's members, and what is said of each. The wording of a failure may differ."""
    answer = side.request("GET", f"/v1/ml/moss/{bucket}?provider=aws", {"in": entries} | options)
    if answer.status != 200 or not answer.complete:
        return "fails"
    if options.get("strm"):
        return unpacked(answer.body)
    head = f"Content-Type: {answer.headers['Content-Type']}\r\n\r\n".encode()
    parts = email.message_from_bytes(head + answer.body).get_payload()
    said, archive = (part.get_payload(decode=True) for part in parts)
    outs = [out | {"err_msg": bool(out.get("err_msg"))} for out in json.loads(said)["out"]]
    return unpacked(archive), outs


def batches(bucket):
    whole = [{"objname": key} for key in [*OBJECTS, "a"]]
    members = [{"objname": shard, "archpath": name} for shard in SHARDS for name in MEMBERS]
    absent = [{"objname": "absent"}, {"objname": "s.tar", "archpath": "absent"}]
    named = [{"objname": "a", "bucket": bucket, "provider": "aws", "opaque": "AAEC"}]
    ranges = [{"objname": "d/b", "start": 5, "length": 9}, {"objname": "a", "length": 2}]
    ranges += [{"objname": "a", "start": 2, "length": -1}]
    beyond = [{"objname": "a", "start": 2, "length": 9}]
    return [whole, members, named, ranges, beyond, [*whole, *absent], absent[1:]]


@pytest.mark.parametrize("streamed", [False, True])
def test_batches_are_alike(ours, theirs, bucket, streamed):
    failures = 0
    for entries in batches(bucket):
        for more in ({}, {"coer": True}, {"onob": True}, {"mime": ".zip"}, {"mime": ".tgz"}):
            asked = bucket, entries, more | {"strm": streamed}
            our_reply, their_reply = batch(ours, *asked), batch(theirs, *asked)
            failures += our_reply == "fails"
            if (
                streamed and our_reply == "fails"
            ):  # AIStore ends the archive early, and says nothing
                assert len(their_reply) < len(entries), asked
            else:
                assert our_reply == their_reply, asked
    assert failures == 5 + 4 + 4  # a range past the end, and what is absent without `coer`


def test_a_member_is_alike(ours, theirs, bucket):
    for shard in [*SHARDS, "absent.tar"]:
        for name in [*MEMBERS, "/0001.jpg", "absent", "dir"]:
            answers = [side.get(bucket, shard, f"archpath={name}") for side in (ours, theirs)]
            expected = 404 if shard not in SHARDS else MEMBERS.get(name.lstrip("/"), 404)
            assert [it.body if it.status == 200 else it.status for it in answers] == [expected] * 2


def test_what_is_no_plain_shard_is_answered_as_the_docs_say(ours, theirs, bucket):
    for key, statuses in {"s.tgz": [501, 200], "a": [422, 400]}.items():
        assert [it.get(bucket, key, "archpath=empty").status for it in (ours, theirs)] == statuses


def test_members_that_match_are_alike(ours, theirs, bucket):
    """Of a tar. Asked this of a zip, AIStore hangs up."""
    patterns = {"prefix": "0001", "suffix": ".jpg", "substr": "000", "wdskey": "0001"}
    for mode, text in [*patterns.items(), ("regexp", "jpg$"), ("prefix", "absent")]:
        query = f"archmode={mode}&archregx={text}"
        answers = [side.get(bucket, "s.tar", query) for side in (ours, theirs)]
        found = [unpacked(it.body) if it.status == 200 else it.status for it in answers]
        assert found[0] == found[1]
        assert (found[0] == 404) == (text == "absent")
