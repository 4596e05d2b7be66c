"""An exported file is taken whole and unaltered, or refused with the cause."""

import codecs
import gzip
import shutil
from pathlib import Path

import msgspec
import pytest

from proxy.snapshots.file_format import Inflater, Parser, header_line, trailer_line
from proxy.store.snapshots.model import (
    ContentDigest,
    FrozenObject,
    SnapshotError,
    SnapshotInfo,
    encode_lines,
)
from proxy.store.snapshots.snapshot import Snapshot

KEPT = Path(__file__).parent / "formats/1"
TIME = "2026-03-01T12:00:00.000Z"
INFO = SnapshotInfo("kept", "data", ("a/", "b/"), 1772366400.5)
OBJECTS = [
    FrozenObject("a", 0, "d41d8cd98f00b204e9800998ecf8427e", TIME),
    FrozenObject('a/<é> "1"\r\n', 10, "0x8DE", TIME, "v.1"),
    FrozenObject("b/2", 2**40, "abc-12", TIME, "v2"),
]


def file_of(objects=OBJECTS, **changes):
    """With a right trailer, whatever is wrong with the rest."""
    info = msgspec.structs.replace(INFO, **changes)
    digest, header = ContentDigest(info.bucket, info.prefixes), header_line(info)
    digest.update(objects)
    return header + encode_lines(objects) + trailer_line(header, len(objects), str(digest))


def parse(data, step=2**16):
    inflater, parser, objects = Inflater(), Parser(), []
    for start in range(0, len(data), step):
        for piece in inflater.feed(data[start : start + step]):
            objects += parser.feed(piece)
    inflater.finish()
    parser.finish()
    return objects


def refusal_of(data):
    with pytest.raises(SnapshotError) as caught:
        parse(data)
    return caught.value.message


def test_a_file_and_a_stored_snapshot_of_format_1_open(tmp_path):
    assert parse((KEPT / "kept.jsonl").read_bytes()) == OBJECTS
    snapshot = Snapshot(Path(shutil.copy(KEPT / "kept.db", tmp_path)))
    assert snapshot.page() == OBJECTS
    assert snapshot.info.digest in (KEPT / "kept.jsonl").read_text("utf-8")
    assert file_of() == (KEPT / "kept.jsonl").read_bytes()


@pytest.mark.parametrize("step", [1, 7, 2**16])
def test_line_ends_a_byte_order_mark_and_gzip_change_nothing(step):
    data = file_of()
    edited = codecs.BOM_UTF8 + data.replace(b"\n", b"\r\n")
    in_members = gzip.compress(data[:50]) + gzip.compress(data[50:])
    for variant in (data, edited, gzip.compress(edited), in_members):
        assert parse(variant, step) == OBJECTS


def test_gzip_that_grows_greatly_is_read_whole():
    objects = [FrozenObject(f"a/{'x' * 900}{number:05}", 1, "e", TIME) for number in range(2000)]
    assert parse(gzip.compress(file_of(objects))) == objects


def test_any_changed_added_or_missing_byte_is_refused():
    data = file_of()
    for at in range(len(data)):
        for other in (b"", bytes([data[at] ^ 1]), b"\xff", b" " + data[at : at + 1]):
            assert refusal_of(data[:at] + other + data[at + 1 :])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_any_cut_is_refused_as_one(pack):
    data = pack(file_of())
    for length in range(len(data)):
        assert "cut short" in refusal_of(data[:length])


def one(**changes):
    return file_of([msgspec.structs.replace(OBJECTS[2], **changes)])


BAD_FILES = {
    "unsorted": file_of(OBJECTS[::-1]),
    "'a' follows 'a'": file_of(OBJECTS[:1] * 2),
    "a later warmget": file_of().replace(b'snapshot":1', b'snapshot":2,"new":0'),
    "do not have the digest": file_of().replace(b'"size":10', b'"size":11'),
    "do not belong together": file_of().replace(b"kept", b"other"),
    "its trailer says 3": file_of().replace(encode_lines(OBJECTS[:1]), b""),
    "after its trailer": file_of() + b"x",
    "not a snapshot's header": b"key,size\n",
    "too long": header_line(INFO) + b"x" * 2**15,
    "gzip data is damaged": gzip.compress(file_of())[:-8] + bytes(8),
    "outside the snapshot's prefixes": one(key="c"),
    "1024 bytes": one(key="b/" + "x" * 1023),
    "impossible size": one(size=-1),
    "malformed ETag": one(etag="a\r\nX-Cache: HIT"),
    "no strong ETag": one(etag="W/a"),
    "malformed version id": one(version_id="</VersionId>"),
    "ISO 8601": one(last_modified="<today>"),
    "cannot name a snapshot": file_of(name="../x"),
    "cannot name a bucket": file_of(bucket="a/b"),
    "lies within another": file_of(prefixes=("", "a/")),
    "header is malformed": file_of(created_at=1e300),
}


@pytest.mark.parametrize("cause", BAD_FILES)
def test_a_refusal_names_its_cause(cause):
    assert cause in refusal_of(BAD_FILES[cause])
