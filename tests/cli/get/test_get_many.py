import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.support.script import Says, Status
from tests.support.terminal import on_terminal
from tests.support.waiting import wait_until
from tests.support.world import BLOCK


def files_in(directory):
    paths = (path for path in Path(directory).rglob("*") if path.is_file())
    return {str(path.relative_to(directory)): path.read_bytes() for path in paths}


def test_files_are_named_from_the_prefixs_last_slash(cli, world):
    for key in ("a/b1", "a/b/c d+e", "a/other"):
        world.put(key, key.encode())
    world.put("a/b/", b"")
    assert "2 objects" in cli("get", "data", "out", "--prefix", "a/b").text
    assert files_in("out") == {"b1": b"a/b1", "b/c d+e": b"a/b/c d+e"}


def test_standard_output_gets_every_page_in_order(cli, world):
    bodies = [b"%04d" % number for number in range(1003)]
    for body in bodies:
        world.put(body.decode(), body)
    assert cli("get", "data", "-", "--prefix", "").data == b"".join(bodies)


def test_objects_download_at_once(cli, world):
    world.put("a", b"1")
    world.put("b", b"2")
    gate = world.origin.hold_answer(key="a")
    with ThreadPoolExecutor() as pool:
        result = pool.submit(cli, "get", "data", "--prefix", "")
        wait_until(Path("b").exists, "the second overtakes the first")
        gate.release()
        assert result.result().status == 0


@pytest.mark.parametrize(
    "key", ["../victim", "a/../../victim", "{here}/victim", "up/victim", "link", "x" * 300]
)
def test_no_key_writes_outside_the_directory(cli, world, tmp_path, key):
    Path("out").mkdir()
    Path("victim").write_text("mine")
    Path("out/up").symlink_to("..")
    Path("out/link").symlink_to("../victim")
    world.put(key.format(here=tmp_path), b"theirs")
    world.put("good", b"good")
    result = cli("get", "data", "out", "--prefix", "", "--yes")
    assert result.status == 1
    assert "1 object failed" in result.errors
    assert files_in(".") == {"victim": b"mine", "out/link": b"mine", "out/good": b"good"}


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (
            "<EncodingType>url</EncodingType><Contents><Key>a%00</Key><Size>1</Size></Contents>",
            "'a\\x00' is not a safe name",
        ),
        ("<IsTruncated>true</IsTruncated>", "stops short"),
    ],
)
def test_a_null_in_a_key_and_a_broken_listing_fail(cli, world, content, complaint):
    world.origin.fail(Says(f"<ListBucketResult>{content}</ListBucketResult>".encode()))
    result = cli("get", "data", "--prefix", "")
    assert result.status == 1
    assert complaint in result.errors


def test_a_key_that_is_also_a_directory_fails_alone(cli, world):
    for key in ("a", "a/b", "c"):
        world.put(key, b"body")
    result = cli("get", "data", "out", "--prefix", "", "--num-workers", 1)
    assert result.status == 1
    assert "s3://data/a/b: 'a' is a file" in result.errors
    assert set(files_in("out")) == {"a", "c"}


def test_failures_and_files_in_the_way_are_named_and_the_rest_goes_on(cli, world):
    for key in "abc":
        world.put(key, b"theirs")
    Path("a").write_text("mine")
    world.origin.fail(Status(403, "AccessDenied"), key="b")
    result = cli("get", "data", "--prefix", "")
    assert result.status == 1
    assert "a exists; give --yes" in result.errors
    assert "s3://data/b: " in result.errors
    assert files_in(".") == {"a": b"mine", "c": b"theirs"}


def test_an_empty_selection_fails(cli):
    assert "no object under s3://data/x" in cli("get", "data", "--prefix", "x").complaint


def test_ctrl_c_leaves_no_unfinished_file(cli, world):
    world.put("key", bytes(60 * BLOCK))
    world.origin.hold_body(40 * BLOCK, key="key")
    with on_terminal("get", "data", "--prefix", "") as terminal:
        wait_until(os.listdir, "the download has begun")
        terminal.interrupt()
        assert terminal.finish() == 130
    assert not os.listdir()
