"""GetBatch, with AIStore's own SDK in front of a real store."""

import math
import random
import zipfile

import pytest
from aistore.sdk.errors import AISError
from urllib3.exceptions import ProtocolError

from proxy.server.batch import reply
from tests.support.script import Status
from tests.support.shards import tar_of, zip_of

OBJECTS = {
    "small": b"hello",
    "empty": b"",
    "block": random.Random(1).randbytes(512),
    "medium": random.Random(2).randbytes(100_000),
    "large": random.Random(3).randbytes(1_500_001),
    "folder/é 猫+%2F?.bin": b"not ASCII",
    "long/" + "n" * 200: b"a long name",
}


@pytest.fixture
def filled(put):
    for key, body in OBJECTS.items():
        put(key, body)


@pytest.mark.parametrize("streamed", [True, False])
@pytest.mark.parametrize("mime", [".tar", ".tgz", ".tar.gz", ".zip"])
def test_entries_come_in_order_cold_and_warm(ais, bucket, filled, mime, streamed):
    keys = [*OBJECTS, "large", "small"]
    for _ in ("cold", "warm"):
        batch = ais.batch(keys, bucket, output_format=mime, streaming_get=streamed)
        found = [(out.obj_name, out.size, body) for out, body in batch.get()]
        assert found == [(key, len(OBJECTS[key]), OBJECTS[key]) for key in keys]


@pytest.mark.parametrize("streamed", [True, False])
def test_a_missing_entry_is_marked_or_fails_the_batch(ais, bucket, filled, streamed):
    keys = ["small", "absent", "empty"]
    found = ais.batch(keys, bucket, streaming_get=streamed).get()
    marks = [(bool(out.err_msg), body) for out, body in found]
    assert marks == [(False, b"hello"), (True, b""), (False, b"")]
    with pytest.raises(AISError, match=r"STATUS:404.*/absent"):
        ais.batch(keys, bucket, streaming_get=streamed, cont_on_err=False).get()


@pytest.mark.parametrize("streamed", [True, False])
def test_ranges_are_exact_and_opaque_comes_back(ais, bucket, filled, streamed):
    large = OBJECTS["large"]
    for _ in ("cold", "warm"):
        batch = ais.batch(streaming_get=streamed)
        batch.add(bucket.object("large"), start=70_000, length=10, opaque=b"\xff\x00id")
        batch.add(bucket.object("large"), start=5, length=-1)
        batch.add(bucket.object("small"), length=2)
        batch.add(bucket.object("empty"), length=-1)
        outs, bodies = zip(*batch.get(), strict=True)
        assert bodies == (large[70_000:70_010], large[5:], b"he", b"")
        assert (outs[0].opaque, outs[0].bucket) == (b"\xff\x00id", bucket.name)


@pytest.mark.parametrize(("start", "length"), [(3, 3), (5, -1), (9, 1)])
def test_a_range_that_does_not_fit_is_never_clamped(ais, bucket, filled, start, length):
    for _ in ("cold", "warm"):
        with pytest.raises(AISError, match=r"STATUS:416.*/small"):
            ais.batch(bucket=bucket).add("small", start=start, length=length).get()
        bucket.object("small").get_reader().read_all()


@pytest.mark.parametrize("decode_as_stream", [False, True])
def test_a_reply_too_large_to_hold_is_still_described_first(
    ais, bucket, filled, monkeypatch, decode_as_stream
):
    monkeypatch.setattr(reply, "MAX_AHEAD_BYTES", 1)
    keys = ["large", "absent", *OBJECTS]
    batch = ais.batch(keys, bucket, streaming_get=False).add("medium", start=9, length=-1)
    found = [(out.size, body) for out, body in batch.get(decode_as_stream=decode_as_stream)]
    wanted = [*(OBJECTS.get(key, b"") for key in keys), OBJECTS["medium"][9:]]
    assert found == [(len(body), body) for body in wanted]


@pytest.mark.parametrize("mime", [".tar", ".tgz", ".zip"])
def test_the_sdk_raises_on_a_batch_that_fails_between_members(world, connect, mime):
    world.put("a", bytes(2**20))
    world.origin.fail(Status(500), key="b", times=math.inf)
    client = connect(world)
    found = client.batch(["a", "b"], client.bucket("data", "aws"), output_format=mime).get()
    with pytest.raises((ProtocolError, RuntimeError)):
        list(found)


def test_the_sdk_s_token_gets_a_batch(make_world, connect):
    world = make_world(keys={"job": {"access_key": "job", "secret_key": "secret"}})
    world.put("a", b"hello")
    client = connect(world, token="job:secret")
    found = client.batch(["a"], client.bucket("data", "aws")).get()
    assert [body for _, body in found] == [b"hello"]


@pytest.mark.parametrize("reply_kind", ["streamed", "held", "measured"])
@pytest.mark.parametrize("mime", [".tar", ".zip"])
def test_entries_may_be_members_of_shards(ais, bucket, put, monkeypatch, mime, reply_kind):
    if reply_kind == "measured":
        monkeypatch.setattr(reply, "MAX_AHEAD_BYTES", 1)
    put("shard.tar", tar_of(OBJECTS))
    put("shard.zip", zip_of(OBJECTS, zipfile.ZIP_DEFLATED))
    for shard in ("shard.tar", "shard.zip") * 2:
        batch = ais.batch([], bucket, output_format=mime, streaming_get=reply_kind == "streamed")
        for name in OBJECTS:
            batch.add(shard, archpath=name)
        batch.add(shard, archpath="/large", start=1000, length=300_000)
        batch.add(shard, archpath="/absent").add("absent.tar", archpath="small")
        outs, bodies = zip(*batch.get(), strict=True)
        assert bodies == (*OBJECTS.values(), OBJECTS["large"][1000:301_000], b"", b"")
        assert [bool(out.err_msg) for out in outs] == [False] * (len(OBJECTS) + 1) + [True] * 2
        assert (outs[0].obj_name, outs[0].archpath) == (shard, "small")


def test_a_damaged_shard_is_not_passed_off_as_missing(ais, bucket, put):
    put("shard.tar", b"not a tar" * 200)
    with pytest.raises(AISError, match=r"STATUS:422.*shard\.tar"):
        ais.batch([], bucket).add("shard.tar", archpath="small").get()
