import base64
import hashlib
import os
import stat
from pathlib import Path

import pytest
import xxhash

from tests.support.script import ShortBody, WrongChecksum
from tests.support.terminal import on_terminal
from tests.support.world import BLOCK

BODY = bytes(range(256)) * 8
SHA256 = {"x-amz-checksum-sha256": base64.b64encode(hashlib.sha256(BODY).digest()).decode()}
XXHASH = {
    "x-amz-meta-ais-cksum-type": "xxhash",
    "x-amz-meta-ais-cksum-val": xxhash.xxh64_hexdigest(BODY),
}


@pytest.mark.parametrize(
    ("target", "path"),
    [([], "a b?#%20é"), (["mine"], "mine"), (["."], "a b?#%20é"), (["new/"], "new/a b?#%20é")],
)
def test_an_object_goes_to_a_file_or_into_a_directory(cli, world, target, path):
    world.put("x/a b?#%20é", BODY)
    assert "2.00KiB, MISS" in cli("get", "aws://data/x/a b?#%20é", *target).text
    assert Path(path).read_bytes() == BODY
    assert len(os.listdir()) == 1


def test_standard_output_gets_the_bytes_and_nothing_else(cli, world):
    world.put("key", BODY)
    assert cli("get", "data/key", "-") == (0, BODY, "")


def test_a_pipe_is_written_in_place(cli, world):
    world.put("key", BODY)
    os.mkfifo("pipe")
    with open(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        assert cli("get", "data/key", "pipe").status == 0
        assert reader.read() == BODY
    assert stat.S_ISFIFO(os.stat("pipe").st_mode)


def test_offset_and_length_read_a_range(cli, world):
    world.put("key", BODY)
    assert cli("get", "data/key", "-", "--offset", "1KiB", "--length", 5).data == BODY[1024:1029]
    assert "range" in cli("get", "data/key", "--offset", "1MB", "--length", 5).complaint


@pytest.mark.parametrize(("units", "size"), [("si", "(2.05KB,"), ("raw", "(2048,")])
def test_units_change_how_sizes_are_printed(cli, world, units, size):
    world.put("key", BODY)
    assert size in cli("get", "data/key", "--units", units).text


def test_only_latest_sees_a_change_out_of_band(cli, world):
    world.warm("key", b"old")
    world.put("key", b"newer")
    assert cli("get", "data/key", "-").data == b"old"
    assert cli("get", "data/key", "-", "--latest").data == b"newer"


def test_check_cached_fetches_nothing_and_counts_only_a_whole_copy(cli, world):
    world.put("part", bytes(40 * BLOCK))
    world.get_range("part", 0, 1)
    world.warm("warm", BODY)
    statuses = [cli("get", f"data/{key}", "--check-cached").status for key in ("warm", "part", "x")]
    assert statuses == [0, 1, 1]
    assert not world.origin.methods
    assert not os.listdir()


def test_a_file_is_overwritten_only_with_yes_and_keeps_its_permissions(cli, world):
    world.put("key", BODY)
    Path("key").write_text("mine")
    Path("key").chmod(0o600)
    assert "--yes" in cli("get", "data/key").complaint
    assert Path("key").read_text() == "mine"
    assert cli("get", "data/key", "--yes").status == 0
    assert Path("key").read_bytes() == BODY
    assert stat.S_IMODE(os.stat("key").st_mode) == 0o600


@pytest.mark.parametrize(("answer", "status", "content"), [("y", 0, BODY), ("", 1, b"mine")])
def test_a_terminal_is_asked_before_overwriting(cli, world, answer, status, content):
    world.put("key", BODY)
    Path("key").write_text("mine")
    with on_terminal("get", "data/key") as terminal:
        terminal.expect(r"Overwrite key\? \[y/N\]")
        terminal.type(answer)
        assert terminal.finish() == status
    assert Path("key").read_bytes() == content


def test_a_failed_download_leaves_the_old_file_and_no_other(cli, world):
    world.put("key", bytes(40 * BLOCK))
    world.origin.fail(ShortBody(30 * BLOCK), method="GET", times=99)
    Path("key").write_text("mine")
    assert cli("get", "data/key", "--yes").complaint
    assert "s3://data/absent" in cli("get", "data/absent").complaint
    assert os.listdir() == ["key"]
    assert Path("key").read_text() == "mine"


@pytest.mark.parametrize(
    ("headers", "name"), [(SHA256, "sha256"), (XXHASH, "xxhash64"), ({}, "md5")]
)
def test_checksum_names_what_it_verified_cold_and_warm(cli, world, headers, name):
    world.put("key", BODY, headers)
    for _ in range(2):
        assert f"{name} verified" in cli("get", "data/key", os.devnull, "--checksum").text


def test_checksum_catches_damage_that_the_server_let_through(cli, world):
    world.set_props({"checksum.validate_cold_get": False})
    world.put("key", BODY, SHA256)
    world.origin.fail(WrongChecksum(), method="GET")
    assert "do not match the object's sha256" in cli("get", "data/key", "--checksum").complaint
    assert not os.listdir()


@pytest.mark.parametrize(
    ("etag", "warning"), [('"abc-2"', "not verified"), (f'"{"0" * 32}"', "do not match its ETag")]
)
def test_checksum_says_when_nothing_vouches_for_the_bytes(cli, world, etag, warning):
    world.put("key", BODY, {"ETag": etag})
    result = cli("get", "data/key", "--checksum")
    assert "verified" not in result.text
    assert warning in result.errors


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["data"], "give --prefix"),
        (["data/key", "--offset", "1"], "needs --length"),
        (["data/key", "--length", "0"], "at least 1"),
        (["data/key", "--length", "1", "--checksum"], "whole object"),
        (["data/key", "--length", "1kig"], "unknown unit"),
        (["data/key", "absent/file"], "no directory absent"),
        (["data/key", "/dev/full"], "No space left"),
        (["data/.."], "not a safe name"),
    ],
)
def test_bad_input_gets_one_line(cli, world, words, complaint):
    world.put("key", BODY)
    assert complaint in cli("get", *words).complaint
