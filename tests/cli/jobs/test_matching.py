"""Globs, and selections that match nothing."""

from pathlib import Path

import pytest

from tests.support.job_client import JobClient

KEYS = ["train/*.tar", "train/1.tar", "train/1.tar.idx", "train/deep/2.tar"]
GLOB = "s3://data/train/*.tar"


@pytest.fixture(autouse=True)
def objects(world):
    for key in KEYS:
        world.put(key, key.encode())


def test_a_glob_selects_for_prefetch_ls_and_evict(cli, world):
    assert cli("prefetch", "s3://data/**.tar", "--wait", "--require-objects").status == 0
    assert JobClient(world).cached() == ["train/*.tar", "train/1.tar", "train/deep/2.tar"]
    assert [row[0] for row in cli("ls", GLOB, "-H").rows] == KEYS[:2]
    assert cli("evict", GLOB, "--wait").status == 0
    assert JobClient(world).cached() == ["train/deep/2.tar"]


def test_a_glob_from_the_root_is_not_the_whole_bucket(cli, world):
    world.set_props({"cache_on_write": True})
    before = world.props()
    assert cli("evict", "s3://data/*.tmp", "--wait").status == 0
    assert world.props() == before


def test_a_sync_by_a_glob_deletes_only_what_matches(cli, world):
    world.origin.create_bucket("backup")
    for key in ("train/old.tar", "train/old.txt"):
        world.origin.put("backup", key, b"old")
    lines = cli("cp", GLOB, "backup", "--sync", "--delete-remote", "--dry-run").rows
    assert sorted(line[:2] for line in lines) == [
        ["copy", "s3://backup/train/*.tar"],
        ["copy", "s3://backup/train/1.tar"],
        ["delete", "s3://backup/train/old.tar"],
    ]


def test_a_key_that_holds_a_star_can_still_be_named(cli):
    assert [row[0] for row in cli("ls", "data", "--prefix", "train/*", "-H").rows] == KEYS[:1]
    assert cli("get", GLOB, "-").data == b"train/*.tar"


def test_get_takes_a_glob(cli):
    assert cli("get", "s3://data/train/**/?*.tar", "none").status == 1
    assert cli("get", "s3://data/train/*/*.tar", "out").status == 0
    assert [str(path) for path in Path("out").rglob("*.*")] == ["out/deep/2.tar"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["prefetch", "data/trian/", "--wait"], "no object matches data/trian/"),
        (["prefetch", "s3://data/*.zip", "--dry-run"], "no object matches s3://data/*.zip"),
        (["cp", "data", "data", "--prefix", "a b", "--wait"], "matches data --prefix 'a b'"),
        (["evict", "s3://data/train/", "--wait"], "no cached object matches s3://data/train/"),
        (["ls", "s3://data/trian/"], "no object matches s3://data/trian/"),
    ],
)
def test_a_selection_that_matches_nothing_says_so_and_fails_on_request(cli, words, message):
    for flags, status in (([], 0), (["--require-objects"], 1)):
        result = cli(*words, *flags)
        assert result.status == status
        assert result.errors.splitlines()[-1].endswith(message)


def test_objects_can_be_required_of_a_job_that_is_not_waited_for(cli, world):
    assert "matches data/trian/" in cli("prefetch", "data/trian/", "--require-objects").complaint
    assert "--list a,b" in cli("prefetch", "data", "--list", "a,b", "--require-objects").complaint
    assert "NoSuchBucket" in cli("prefetch", "typo", "--require-objects").complaint
    gate = world.origin.hold_answer(key="train/1.tar")
    result = cli("prefetch", "data/train/", "--require-objects")
    assert (result.status, result.errors) == (0, "")
    gate.release()
