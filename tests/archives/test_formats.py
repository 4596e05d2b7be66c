"""Shards as people make them give their members, and damaged ones an error that names them."""

import io
import random
import subprocess
import tarfile
import zipfile

import pytest

from proxy.archives import bodies, model
from tests.support.shards import members_of, path, tar_of, zip_of
from tests.support.world import BLOCK, range_header

MEMBERS = {
    "a.txt": b"first",
    "empty": b"",
    "größe/写真 1+1.jpg": b"picture" * 100,
    "deep/" * 25 + "name.cls": b"7",
    "large.bin": random.Random(1).randbytes(5 * BLOCK + 3) + bytes(2**20),
}


def zip64_of(members):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(zipfile, "ZIP64_LIMIT", 100)
        patch.setattr(zipfile, "ZIP_FILECOUNT_LIMIT", 2)
        shard = zip_of(members, zipfile.ZIP_DEFLATED)
    assert b"PK\6\6" in shard
    return shard


WRITERS = {
    "gnu.tar": lambda members: tar_of(members, tarfile.GNU_FORMAT),
    "pax.tar": tar_of,
    "ustar.tar": lambda members: tar_of(members, tarfile.USTAR_FORMAT),
    "dotted.tar": lambda members: tar_of({f"./{name}": each for name, each in members.items()}),
    "stored.zip": zip_of,
    "deflated.zip": lambda members: zip_of(members, zipfile.ZIP_DEFLATED),
    "zip64.zip": zip64_of,
    "with-a-prefix.zip": lambda members: b"#!/bin/sh\n" + zip_of(members),
    "zip-without-extension": zip_of,
}


@pytest.mark.parametrize("key", WRITERS)
def test_each_member_and_any_range_of_it_can_be_read(world, key):
    world.put(key, WRITERS[key](MEMBERS))
    for name, body in [*MEMBERS.items()] * 3:
        assert world.get(key, path(name)).served[1] == body
        assert world.head(key, path(name)).headers["Content-Length"] == str(len(body))
    large = MEMBERS["large.bin"]
    for start, stop in [(0, 1), (BLOCK - 1, 5 * BLOCK), (len(large) - 9, len(large))]:
        part = world.get(key, path("large.bin"), range_header(start, stop))
        assert part.served[1] == large[start:stop]
        assert part.headers["Content-Range"] == f"bytes {start}-{stop - 1}/{len(large)}"
    assert world.get(key, path("a.txt"), range_header(5, 6)).error == (416, "InvalidRange")
    assert world.get(key, path("/a.txt")).body == world.get(key, path("./a.txt")).body == b"first"
    assert world.get(key, path("a")).error == (404, "NoSuchKey")
    assert members_of(world.get(key, "archregx=&archmode=prefix").served[1]) == MEMBERS


@pytest.mark.parametrize("format", ["gnu", "posix"])
def test_the_tar_command_s_links_folders_and_sparse_files(world, tmp_path, format):
    (tmp_path / "folder").mkdir()
    (tmp_path / "a").write_bytes(b"shared")
    (tmp_path / "b").hardlink_to(tmp_path / "a")
    (tmp_path / "c").symlink_to("a")
    with (tmp_path / "holes").open("wb") as file:
        for number in range(1, 9):
            file.seek(number * 2**20)
            file.write(b"x")
    (tmp_path / "z").write_bytes(b"last")
    command = ["tar", "-cSf-", f"--format={format}", "--sort=name", "-C", tmp_path, "."]
    world.put("s.tar", subprocess.run(command, capture_output=True, check=True).stdout)

    assert [world.get("s.tar", path(name)).body for name in "abz"] == [b"shared"] * 2 + [b"last"]
    assert {world.get("s.tar", path(name)).status for name in ("c", "folder")} == {404}
    assert world.get("s.tar", path("holes")).error == (501, "NotImplemented")
    matches = world.get("s.tar", "archregx=^.$&archmode=regexp").body
    assert members_of(matches) == {"a": b"shared", "b": b"shared", "z": b"last"}


def test_of_duplicates_the_first_wins(world):
    world.put("s.tar", tar_of([("a", b"first"), ("./a", b"second")]))
    assert world.get("s.tar", path("a")).body == b"first"


def test_a_zip_is_indexed_from_its_end(world):
    world.put("s.zip", zip_of({"a": b"small", "large": bytes(100 * BLOCK)}))
    assert world.get("s.zip", path("a")).served[1] == b"small"
    assert world.origin.bytes_sent < 6 * BLOCK


TAR, ZIP = tar_of({"a": b"1" * 600, "b": b"2"}), zip_of({"a": b"1" * 600, "b": b"2"})
SQUEEZED = zip_of({"a": b"1" * 600}, zipfile.ZIP_DEFLATED)
DAMAGED = {
    "empty.tar": b"",
    "text.tar": b"no archive at all" * 100,
    "cut-in-a-member.tar": TAR[:900],
    "cut-between-members.tar": TAR[:1536],
    "bad-header.tar": TAR[:1536] + b"c" + TAR[1537:],
    "wiped-header.tar": TAR[:1536] + bytes(512) + TAR[2048:],
    "cut.zip": ZIP[:-30],
    "bad-bytes.zip": ZIP.replace(b"111", b"101", 1),
    "bad-local-header.zip": b"XX" + ZIP[2:],
    "bad-directory.zip": ZIP.replace(b"PK\1\2", b"PK\1\1"),
    "understated.zip": SQUEEZED.replace((600).to_bytes(4, "little"), (60).to_bytes(4, "little")),
}


@pytest.mark.parametrize("key", DAMAGED)
def test_a_damaged_shard_is_named_until_it_is_replaced(world, key):
    world.put(key, DAMAGED[key])
    for _ in range(2):
        answer = world.get(key, path("a"))
        assert answer.error == (422, "InvalidArchive")
        assert f"{world.bucket}/{key} is damaged".encode() in answer.body
    world.put(key, ZIP if key.endswith("zip") else TAR)
    assert world.get(key, path("b") + "&latest=true").served[1] == b"2"


def test_a_long_member_that_fails_its_checksum_is_cut_off(world):
    world.put("s.zip", zip_of({"a": bytes(2**21) + b"good"}).replace(b"good", b"evil"))
    answer = world.get("s.zip", path("a"))
    assert (answer.status, answer.complete) == (200, False)


@pytest.mark.parametrize(("mode", "name"), [("gz", b"gzip"), ("bz2", b"bzip2"), ("xz", b"xz")])
def test_a_compressed_tar_is_refused(world, mode, name):
    world.put("s.tar", tar_of({"a": b"1"}, mode=f"w:{mode}"))
    answer = world.get("s.tar", path("a"))
    assert answer.error == (501, "NotImplemented")
    assert b"s.tar is compressed with " + name in answer.body


def test_a_zip_member_of_another_method_is_refused_alone(world):
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        archive.writestr("a", b"1", zipfile.ZIP_BZIP2)
        archive.writestr("b", b"2")
    world.put("s.zip", out.getvalue())
    assert world.get("s.zip", path("a")).error == (501, "NotImplemented")
    assert world.get("s.zip", path("b")).body == b"2"


def test_members_names_and_inflated_sizes_are_bounded(world, monkeypatch):
    monkeypatch.setattr(model, "MAX_MEMBERS", 2)
    monkeypatch.setattr(model, "MAX_ALL_NAMES_BYTES", 5000)
    monkeypatch.setattr(bodies, "MAX_INFLATED_BYTES", 599)
    for key, shard, reason in [
        ("many.tar", tar_of(dict.fromkeys("abc", b"")), b"more than 2 members"),
        ("long.tar", tar_of({"n" * 4097: b""}), b"longer than 4,096 bytes"),
        ("wordy.zip", zip_of({"m" * 3000: b"", "n" * 3000: b""}), b"5,000 bytes in all"),
        ("bomb.zip", SQUEEZED, b"inflates to more than 599 bytes"),
    ]:
        world.put(key, shard)
        answer = world.get(key, path("a"))
        assert answer.error == (422, "InvalidArchive")
        assert reason in answer.body
