"""One story for every client. Old bytes after a change out of band can only be the cache's."""

import re

import pytest

from tests.clients.manual import EXAMPLES

CLIENTS = [
    "boto3",
    "boto3 over HTTPS",
    "AWS CLI",
    "s3fs",
    "pyarrow",
    "polars",
    "obstore",
    "s5cmd",
    "rclone",
    "s3torchconnector",
]
SMALL = 50_000
LARGE = 11 * 2**20 + 1  # more than one part, to read and to write, for every example


def each_client(*, but=()):
    return pytest.mark.parametrize("name", [name for name in CLIENTS if name not in but])


def test_the_manual_has_no_example_that_is_not_run():
    assert list(EXAMPLES) == CLIENTS
    steps = {step for example in EXAMPLES.values() for step in example.steps}
    assert steps == {"List", "Read", "Read a range", "Read the latest", "Write"}
    assert "Read a range" not in EXAMPLES["s5cmd"].steps


@each_client()
def test_a_client_lists(client):
    names = ["a=1&b", "lib++", "日本"]
    for name in names:
        client.put_out_of_band(SMALL, name=name)
    assert client.list_names() == names


@each_client()
def test_a_client_reads_from_the_cache_until_it_asks_for_the_latest(client):
    old = client.format.content(client.put_out_of_band(LARGE))
    assert client.read() == old

    new = client.format.content(client.put_out_of_band(LARGE + SMALL, seed=1))
    assert client.read() == old
    assert client.read("Read the latest") == new


@each_client(but=("s5cmd", "rclone"))
def test_a_client_reads_a_range_cold_and_warm(client):
    part = client.format.part(client.put_out_of_band(LARGE))
    assert client.read("Read a range") == part

    client.put_out_of_band(SMALL, seed=1)
    assert client.read("Read a range") == part


@pytest.mark.parametrize("name", ["rclone"])
def test_a_client_that_lists_first_reads_a_range_of_the_listed_version(client):
    old = client.format.part(client.put_out_of_band(LARGE))
    assert client.read("Read a range") == old
    assert client.read("Read a range") == old

    new = client.format.part(client.put_out_of_band(SMALL, seed=1))
    assert client.get_range_unlisted() == old, "the range was not cached"
    assert client.read("Read a range") == new


@each_client()
def test_a_client_reads_what_it_wrote(client):
    client.put_out_of_band(SMALL, seed=1)
    client.fill_cache()
    for size in (SMALL, LARGE):
        body = client.format.make(size, seed=0)
        client.write(body)
        stored = client.get_out_of_band()
        assert client.format.content(stored["Body"].read()) == client.format.content(body)
        assert client.read() == client.format.content(body)
    assert "-" in stored["ETag"], "the large object was not uploaded in parts"


@each_client()
def test_a_client_writes_and_lists_at_the_latest_endpoint(client):
    client.endpoint += "/_/latest"
    body = client.format.make(LARGE, seed=0)
    client.write(body)
    stored = client.get_out_of_band()["Body"].read()
    assert client.format.content(stored) == client.format.content(body)
    assert client.list_names() == [client.format.file_name]


@each_client()
def test_a_client_with_the_wrong_secret_is_refused_a_cached_object(client, monkeypatch):
    client.put_out_of_band(SMALL)
    client.fill_cache()

    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "not-the-secret")
    refused = client.run_in_new_process("Read")  # libraries keep the first credentials they find
    assert refused.returncode != 0
    assert re.search("Forbidden|SignatureDoesNotMatch|ACCESS_DENIED", refused.stderr)
