"""The lines that someone who knows AIStore's `ais` types, against a real S3 server."""

import os
import stat

import pytest

from tests.support.seaweed import temporary_bucket


@pytest.fixture
def world(make_world, seaweed_bucket):
    world = make_world(seaweed_bucket)
    for key in ("train/a", "train/b", "README.md"):
        put(world, key, b"old")
    return world


@pytest.fixture
def typed(cli, world):
    """Run a line, and then wait for the job that it may have started."""

    def run(line):
        line = line.replace("BUCKET", world.bucket).replace("PREFIX", "train/")
        result = cli(*line.replace("s3://abc", f"s3://{world.bucket}").split()[1:])
        if result.text.startswith("Started job"):
            assert "finished" in cli("show", "job", result.rows[0][2], "--wait").text
        return result

    return run


def put(world, key, body):
    return world.origin.put_object(Bucket=world.bucket, Key=key, Body=body)


def cached_keys(cli, world):
    return [row[0] for row in cli("ls", world.bucket, "--cached", "-H").rows]


def test_cp_sync_adds_refreshes_and_prunes(typed, cli, world):
    typed("warmget prefetch s3://abc")
    put(world, "train/a", b"new")
    put(world, "train/c", b"added")
    for key in ("train/b", "README.md"):
        world.origin.delete_object(Bucket=world.bucket, Key=key)
    typed("warmget cp s3://BUCKET s3://BUCKET --prefix PREFIX --num-workers 64 --sync")
    assert cached_keys(cli, world) == ["README.md", "train/a", "train/c"]
    assert world.get("train/a").served == ("HIT", b"new")


def test_evict_drops_a_prefix_from_the_cache_alone(typed, cli, world):
    typed("warmget prefetch s3://abc")
    assert "2 done" in typed("warmget evict s3://BUCKET/PREFIX --keep-md --wait").text
    assert cached_keys(cli, world) == ["README.md"]
    assert world.get("train/a").served == ("MISS", b"old")


def test_ls_cached_lists_only_what_was_read(typed, world):
    world.get("train/b")
    world.get("README.md")
    assert typed("warmget ls s3://BUCKET/PREFIX --cached").rows[1:] == [["train/b", "3B", "yes"]]


def test_prefetch_warms_a_prefix(typed, cli, world):
    typed("warmget prefetch s3://BUCKET/PREFIX --num-workers 64 --blob-threshold 1GiB")
    assert cached_keys(cli, world) == ["train/a", "train/b"]


def test_prefetch_latest_refreshes_and_show_job_counts(typed, world):
    typed("warmget prefetch s3://abc")
    put(world, "README.md", b"new")
    hint = typed("warmget prefetch s3://abc --latest").text.partition("To watch it: ")[2]
    assert world.get("README.md").served == ("HIT", b"new")
    assert hint.startswith("warmget show job ")
    rows = typed(hint).rows
    assert all(row in rows for row in (["state", "finished"], ["done", "1"], ["skipped", "2"]))


def test_get_latest_moves_the_version_that_show_object_gives(make_world, versioned_bucket, cli_for):
    world = make_world(versioned_bucket)
    cli, url = cli_for(world.url), f"s3://{world.bucket}/README.md"
    first = put(world, "README.md", b"old")["VersionId"]
    world.get("README.md")
    second = put(world, "README.md", b"new")["VersionId"]
    assert cli("show", "object", url, "--props", "version").rows[1:] == [["version", first]]
    assert "REFRESHED" in cli("get", url, "/dev/null", "--latest").text
    assert cli("show", "object", url, "--props", "version").rows[1:] == [["version", second]]
    assert stat.S_ISCHR(os.stat("/dev/null").st_mode)


def test_cp_to_another_bucket_deletes_there_only_when_told(typed, world):
    with temporary_bucket(world.origin) as other:

        def keys():
            return [each["Key"] for each in world.origin.list_objects_v2(Bucket=other)["Contents"]]

        typed(f"warmget cp s3://BUCKET/PREFIX s3://{other}/PREFIX")
        world.origin.delete_object(Bucket=world.bucket, Key="train/b")
        typed(f"warmget cp s3://BUCKET/PREFIX s3://{other} --sync")
        assert keys() == ["train/a", "train/b"]
        typed(f"warmget cp s3://BUCKET/PREFIX s3://{other} --sync --delete-remote")
        typed(f"warmget cp s3://BUCKET s3://{other}/backup/ --list README.md")
        assert keys() == ["backup/README.md", "train/a"]
