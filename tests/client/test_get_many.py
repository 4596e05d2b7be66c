import http.server
import io
import multiprocessing
import pickle
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import warmget_client
from tests.support.freezing import freeze
from tests.support.script import Status
from tests.support.sidecar import KEYS, start_again
from tests.support.waiting import PATIENCE, wait_until
from warmget_client import (
    Client,
    MissingObjectError,
    ObjectDataset,
    RefusedError,
    ShortBatchError,
    UnavailableError,
)

ODD_KEYS = ["a b+c%20?#&.jpg", "é/猫.png", "long/" * 100 + "end", 'a "quote"', "__404__/x"]


def test_objects_come_in_order_whatever_their_names_and_sizes(real_world):
    bucket, client = real_world.bucket, Client(real_world.url)
    bodies = dict(zip(ODD_KEYS, (b"", b"1", b"2" * 512, b"3" * 513, b"4" * 10**6), strict=True))
    for key, body in bodies.items():
        real_world.origin.put_object(Bucket=bucket, Key=key, Body=body)
    keys = [*ODD_KEYS, *reversed(ODD_KEYS)]

    assert client.get_many(f"s3://{bucket}/{key}" for key in keys) == [bodies[key] for key in keys]
    assert sorted(client.list_urls(f"s3://{bucket}")) == sorted(
        f"s3://{bucket}/{k}" for k in bodies
    )
    assert client.get_many([]) == []


def test_a_list_beyond_one_request_is_split(world, client):
    world.put("k" * 1000, b"long")
    world.put("k", b"short")
    urls = ["s3://data/" + "k" * 1000] * 2000 + ["s3://data/k"] * 11_000
    assert client.get_many(urls) == [b"long"] * 2000 + [b"short"] * 11_000


def test_a_listing_has_every_page_and_no_folders(make_world, fill):
    world = make_world(keys=KEYS)
    samples = fill(world, 1100, size=2)
    world.put("train/", b"")
    world.put("val/0", b"x")
    client = Client(world.url, access_key="reader", secret_key="reader-secret")
    assert client.list_urls("s3://data/train/") == sorted(samples)


def test_a_missing_object_is_named(world, client, fill):
    samples = fill(world, 2)
    with pytest.raises(MissingObjectError, match="s3://data/absent does not exist"):
        client.get_many([*samples, "s3://data/absent", *samples])
    assert client.get_many(samples) == list(samples.values())


def test_the_origins_refusal_in_mid_batch_is_raised_with_its_cause(world, client, fill):
    samples = fill(world, 5, size=200_000)
    world.origin.fail(Status(403, "AccessDenied"), key="train/003", times=100)
    with pytest.raises(RefusedError, match=r"403.*train/003"):
        client.get_many(samples)


def test_the_environment_gives_the_server_and_the_key(make_world, fill, monkeypatch):
    world = make_world(keys=KEYS)
    samples = fill(world, 2)
    monkeypatch.setenv("WARMGET_ENDPOINT", world.url)
    monkeypatch.setenv("WARMGET_ACCESS_KEY", "reader")
    monkeypatch.setenv("WARMGET_SECRET_KEY", "reader-secret")
    assert warmget_client.get_many(warmget_client.list_urls("s3://data")) == list(samples.values())

    monkeypatch.setenv("WARMGET_SECRET_KEY", "mistaken")
    with pytest.raises(RefusedError, match="401") as caught:
        warmget_client.get_many(samples)
    assert "mistaken" not in str(caught.value)


def test_tls_needs_a_trusted_certificate(make_world, fill, certificates):
    world = make_world(server=certificates.server)
    samples = fill(world, 2)
    client = Client(world.url, ca_file=str(certificates.ca_file))
    assert client.get_many(samples) == list(samples.values())
    with pytest.raises(RefusedError, match="ca_file"):
        Client(world.url).get_many(samples)


def test_a_snapshot_gives_its_own_keys_and_bytes(world, client, fill):
    samples = fill(world, 2)
    freeze(world, "run-7", ["train/"], prefetch=True)
    world.s3.put_object(Bucket="data", Key="train/000", Body=b"newer")
    world.put("train/added", b"later")

    assert client.get_many(["s3://data/train/000"]) == [b"newer"]
    for frozen in (Client(world.url, snapshot="run-7"), Client(f"{world.url}/_/snapshot/run-7")):
        assert frozen.get_many(frozen.list_urls("s3://data/train/")) == list(samples.values())
    with pytest.raises(RefusedError, match="run-8"):
        Client(world.url, snapshot="run-8").get_many(samples)


def test_forks_and_threads_share_a_client_that_has_a_connection_open(make_world, fill):
    world = make_world(process=True)
    samples, client = fill(world, 40), Client(world.url, retry_for=0, timeout=PATIENCE)
    urls = list(samples)

    def read(share):
        for _ in range(30):
            assert client.get_many(urls[share::4]) == [samples[url] for url in urls[share::4]]

    read(0)
    children = [multiprocessing.get_context("fork").Process(target=read, args=[n]) for n in (0, 1)]
    for child in children:
        child.start()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(read, (2, 3)))
    for child in children:
        child.join(PATIENCE)
    assert [child.exitcode for child in children] == [0, 0]


def test_a_dataset_that_has_been_used_can_be_pickled(world, client, fill):
    samples = fill(world, 3)
    dataset = ObjectDataset(list(samples), client=client)
    assert dataset[-1] == samples["s3://data/train/002"]
    assert list(pickle.loads(pickle.dumps(dataset))) == list(samples.values())


def test_a_batch_outlasts_a_server_that_is_killed_in_its_middle(make_world, fill, caplog):
    world = make_world(process=True)
    samples = fill(world, 8, size=200_000)
    gate = world.origin.hold_body(100_000, key="train/005")
    with ThreadPoolExecutor(1) as pool:
        batch = pool.submit(Client(world.url, retry_for=60).get_many, samples)
        gate.wait_until_reached()
        world.proxy.kill()
        wait_until(lambda: "Trying again" in caplog.text, "the client notices")
        world.origin.heal()
        start_again(world)
        assert batch.result(PATIENCE) == list(samples.values())


def test_a_connection_from_before_a_restart_costs_no_retry(world, fill):
    samples, client = fill(world, 1), Client(world.url, retry_for=0)
    client.get_many(samples)
    world.stop()
    start_again(world)
    assert client.get_many(samples) == list(samples.values())
    world.stop()
    with pytest.raises(UnavailableError, match=world.url):
        client.get_many(samples)


@pytest.mark.parametrize(
    ("names", "length", "message"),
    [
        (["data/a"], None, "ended after 1 of 2 objects, before s3://data/b"),
        (["data/a", "data/b"], 1024, "broke off after 1 of 2 objects, before s3://data/b"),
        (["data/a", "data/c"], None, "data/c' in the place of s3://data/b"),
    ],
)
def test_a_short_batch_raises_though_its_http_is_sound(names, length, message):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as tar:
        for name in names:
            info = tarfile.TarInfo(name)
            info.size = 1
            tar.addfile(info, io.BytesIO(b"x"))

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(200)
            self.end_headers()
            self.wfile.write(buffer.getvalue()[:length])

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        client = Client(f"http://127.0.0.1:{server.server_port}", retry_for=0)
        with pytest.raises(ShortBatchError, match=message):
            client.get_many(["s3://data/a", "s3://data/b"])


def test_bad_input_names_its_cause(world, client):
    with pytest.raises(TypeError, match="list of URLs"):
        client.get_many("s3://data/key")
    with pytest.raises(ValueError, match="does not begin with s3://"):
        client.get_many(["data/key"])
    with pytest.raises(ValueError, match="no object"):
        client.get_many(["s3://data/"])
    with pytest.raises(ValueError, match="is not http"):
        Client(world.url.removeprefix("http://"))
    with pytest.raises(ValueError, match="both"):
        Client(world.url, access_key="alone")
    with pytest.raises(ValueError, match="line break"):
        Client(world.url, access_key="a", secret_key="from-a-file\n")
    with pytest.raises(ValueError, match="names the snapshot 'a'"):
        Client(f"{world.url}/_/snapshot/a", snapshot="b")
