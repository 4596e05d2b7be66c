"""Buckets by their providers. A cluster stands for any provider but S3."""

import pytest

from tests.support.ais_cluster import Cluster


@pytest.fixture
def cluster():
    with Cluster() as running:
        running.put("data", "key", b"cluster")
        yield running


@pytest.fixture(params=[(), ("data",)], ids=["qualified", "flat"])
def cli(request, make_world, cli_for, cluster, scripted):
    scripted.put("data", "key", b"s3")
    world = make_world(origins={"cluster": cluster.settings | {"buckets": request.param}})
    return cli_for(world.url)


def test_buckets_of_one_name_stay_apart(cli):
    assert cli("get", "ais://data/key", "-").text == "cluster"
    assert cli("get", "aws://data/key", "-").text == "s3"
    assert "no origin" in cli("get", "gcp://data/key", "-").complaint


def test_every_command_takes_a_scheme(cli):
    assert cli("prefetch", "ais://data", "--list", "ais://data/key", "--wait").status == 0
    assert "key" in cli("ls", "ais://data", "--cached").text
    assert "key" not in cli("ls", "aws://data", "--cached").text
    assert cli("show", "object", "ais://data/key").status == 0
    assert cli("pin", "ais://data").status == cli("unpin", "ais://data").status == 0
    assert cli("evict", "ais://data", "--wait").status == 0
    assert cli("get", "ais://data/key", "--check-cached").status == 1


def test_cp_crosses_clouds_both_ways(cli, cluster, scripted):
    assert cli("cp", "ais://data", "aws://data/in/", "--wait").status == 0
    assert scripted.buckets["data"].current["in/key"].body == b"cluster"
    assert cli("cp", "aws://data", "ais://data", "--wait").status == 0
    assert cluster.buckets["data"].current["key"].body == b"s3"


def test_a_local_name_outlasts_an_eviction_and_can_be_detached(cli, scripted):
    scripted.put("local", "key", b"another bucket")
    for backend, body in ("s3://data", "s3"), ("ais://data", "cluster"):
        assert backend in cli("bucket", "props", "set", "ais://local", "backend_bck", backend).text
        assert cli("evict", "ais://local", "--wait").status == 0
        assert cli("get", "ais://local/key", "-").text == body
    assert cli("bucket", "props", "set", "ais://local", "backend_bck=none").status == 0
    assert cli("get", "ais://local/key", "-").status == 1


def test_two_spellings_of_one_bucket_are_not_copied_in_silence(make_world, cli_for, cluster):
    world = make_world(origins={"cluster": cluster.settings | {"buckets": ("data",)}})
    assert "same bucket" in cli_for(world.url)("cp", "s3://data", "ais://data").complaint
