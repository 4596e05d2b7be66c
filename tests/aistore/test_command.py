"""AIStore's own command, pointed at warmget. tests/server/ais/test_command.py has its requests."""

import os
import subprocess

import pytest

from bench.aistore.cluster import binary
from tests.support.job_client import JobClient
from tests.support.payloads import payload
from tests.support.waiting import PATIENCE

KEYS = ["a.txt", "d/1", "d/2", "d/e/3", "z"]


@pytest.fixture
def world(real_world):
    for key in KEYS:
        real_world.origin.put_object(Bucket=real_world.bucket, Key=key, Body=key.encode())
    return real_world


@pytest.fixture
def ais(world, tmp_path):
    """Runs a command line, in which @ stands for the bucket, and gives the words of each line."""

    def run(line, *, fails=False):
        words = line.replace("@", f"s3://{world.bucket}").split()
        environment = {"PATH": os.environ["PATH"], "HOME": str(tmp_path), "AIS_ENDPOINT": world.url}
        done = subprocess.run(
            [binary("ais"), *words],
            env=environment,
            cwd=tmp_path,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
        assert bool(done.returncode) == fails, done.stdout + done.stderr
        output = done.stderr if fails else done.stdout
        return [line.split() for line in output.splitlines() if line.strip()]

    return run


def names(rows):
    return [row[0] for row in rows]


def test_ls(ais, world):
    assert names(ais("ls @ -H --no-footers")) == KEYS
    assert names(ais("ls @ -H --no-footers --page-size 2")) == KEYS
    assert names(ais("ls @ -H --no-footers --prefix d/")) == KEYS[1:4]
    assert sorted(names(ais("ls @ -H --no-footers --nr"))) == ["a.txt", "d/", "z"]
    world.get("z")
    assert ais("ls @ -H --no-footers --cached") == [["z", "1B"]]
    assert ["z", "1B", "yes"] in ais("ls @")


def test_get(ais, world, tmp_path):
    ais("get @/d/1 out")
    assert (tmp_path / "out").read_bytes() == b"d/1"
    world.origin.put_object(Bucket=world.bucket, Key="d/1", Body=b"newer")
    assert ais("get @/d/1 -") == [["d/1"]]
    assert ais("get @/d/1 - --latest") == [["newer"]]
    assert ais("get @/d/1 - --offset 1 --length 2") == [["ew"]]
    (tmp_path / "all").mkdir()
    ais("get @ --prefix d/ all --yes")
    assert len([path for path in (tmp_path / "all").rglob("*") if path.is_file()]) == 3
    assert "exist" in str(ais("get @/missing none", fails=True))


@pytest.mark.parametrize("size", [0, 5, 2 * 2**20, 17 * 2**20])
def test_put(ais, world, tmp_path, size):
    (tmp_path / "file").write_bytes(body := payload(size))
    world.get("z")
    ais("put file @/z")
    assert world.origin.get_object(Bucket=world.bucket, Key="z")["Body"].read() == body
    assert world.get("z").body == body


def test_prefetch_and_evict(ais, world):
    cached = JobClient(world).cached
    ais("prefetch @/d/ --wait")
    ais("prefetch @/z --wait")
    assert sorted(cached()) == KEYS[1:]
    ais("evict @ --template d/{1..2} --wait")
    ais("evict @/z --wait")
    assert sorted(cached()) == ["d/e/3"]
    ais("evict @ --keep-md")
    assert not cached()
    assert "missing" in str(ais("prefetch @ --list z,missing --latest --wait", fails=True))


def test_bucket_props(ais, world):
    name = "versioning.validate_warm_get"
    assert [name, "false"] in ais("bucket props show @")
    ais(f"bucket props set @ {name}=true")
    assert [name, "true"] in ais("bucket props show @ versioning")
    world.get("z")
    assert world.get("z").cache == "VALIDATED"
    assert "mirror" in str(ais("bucket props set @ mirror.enabled=true", fails=True))
    ais("bucket props reset @")
    assert [name, "false"] in ais("bucket props show @")
