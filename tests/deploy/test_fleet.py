"""What docs/fleet.md promises. The tests share one fleet, and each has a bucket of its own."""

import dataclasses
import threading
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from botocore.exceptions import ClientError

from proxy.cli.main import run
from proxy.config.load import load_settings
from tests.deploy.fleet import NODE_CAPACITY, Fleet, signing_client
from tests.deploy.shipped import SECRETS, fleet_sidecar, variables_of
from tests.support.client import Exchange
from tests.support.job_client import JobClient
from tests.support.payloads import payload
from tests.support.scripted import ScriptedOrigin
from tests.support.waiting import wait_until
from tests.support.world import World

MIB = 2**20


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with ScriptedOrigin() as origin, ExitStack() as stack:
        yield Fleet(tmp_path_factory.mktemp("fleet"), origin, stack)


@pytest.fixture
def bucket(fleet, request):
    # The same on every run, since the name decides which node has which key.
    name = uuid.uuid5(uuid.NAMESPACE_URL, request.node.name).hex
    fleet.origin.create_bucket(name)
    fleet.origin.forget_calls()
    return name


@pytest.fixture
def new_sidecar(fleet, bucket, tmp_path_factory):
    """Start one with an empty cache. Its `put` writes straight to the true origin."""
    shipped = load_settings(None, variables_of(fleet_sidecar())).origin
    origin = dataclasses.asdict(shipped) | {"url": fleet.url, "hedge_percent": 0}
    with ExitStack() as stack:

        def start():
            directory = tmp_path_factory.mktemp("sidecar")
            sidecar = World(directory, fleet.origin, fleet.url, bucket, origin=origin)
            stack.callback(sidecar.stop)
            return sidecar

        yield start
        fleet.origin.heal()


def put_shards(sidecar, count, size):
    shards = {f"train/shard-{number:04}.tar": payload(size, number) for number in range(count)}
    for key, body in shards.items():
        sidecar.put(key, body)
    return shards


def read_all(sidecar, shards, query=""):
    for key, body in shards.items():
        assert sidecar.get(key, query).served[1] == body


def downloads(fleet):
    return Counter(call.key for call in fleet.origin.calls if call.method == "GET" and call.key)


def test_the_origin_sends_each_object_once_and_the_nodes_capacities_add_up(fleet, new_sidecar):
    sidecars = [new_sidecar(), new_sidecar()]
    shards = put_shards(sidecars[0], 60, MIB // 2)
    assert sum(map(len, shards.values())) > NODE_CAPACITY

    with ThreadPoolExecutor() as threads:
        list(threads.map(read_all, sidecars, [shards, shards]))
    latecomer = new_sidecar()
    read_all(latecomer, shards)

    assert downloads(fleet) == Counter(list(shards))
    shares = Counter(fleet.owners(latecomer, shards).values())
    assert min(shares[node] for node in fleet.nodes) >= 10


def test_ranges_and_queries_go_to_the_node_that_has_the_object(fleet, bucket, new_sidecar):
    body = payload(MIB)
    new_sidecar().warm("shard", body)
    sidecar, client = new_sidecar(), signing_client(fleet.url)
    for start in range(0, MIB, 100_000):
        assert sidecar.get_range("shard", start, start + 9).served[1] == body[start : start + 9]
        client.get_object(Bucket=bucket, Key="shard", ResponseContentType=f"x/{start}")[
            "Body"
        ].read()
    assert set(fleet.origin.methods) == {"HEAD"}


def test_a_prefetch_from_a_sidecar_warms_the_fleet(fleet, new_sidecar):
    first = new_sidecar()
    shards = put_shards(first, 20, 50_000)
    assert JobClient(first).counts("prefetch", prefix="train/") == {"done": 20}
    assert downloads(fleet) == Counter(list(shards))

    fleet.origin.forget_calls()
    read_all(new_sidecar(), shards)
    assert fleet.origin.methods == ["HEAD"] * 20


def test_killing_a_node_under_load_fails_no_read_and_moves_only_its_share(fleet, new_sidecar):
    sidecar = new_sidecar()
    shards = put_shards(sidecar, 30, 10_000)
    sidecar.put("long", long := payload(3 * MIB))
    read_all(sidecar, shards)
    before = fleet.owners(sidecar, [*shards, "long"])
    victim = before["long"]
    rounds, enough = [], threading.Event()

    def keep_reading():
        while not enough.is_set():
            read_all(sidecar, shards, "latest")  # so that every read crosses the fleet
            rounds.append(None)

    fleet.origin.hold_body(at=2 * MIB, key="long")
    halfway = sidecar.begin_get("long")
    halfway.read(MIB)
    with ThreadPoolExecutor() as threads:
        readers = [threads.submit(keep_reading) for _ in range(4)]
        try:
            wait_until(lambda: rounds, "the load has begun")
            victim.proxy.kill()
            goal = len(rounds) + 8
            wait_until(lambda: len(rounds) >= goal or any(r.done() for r in readers), "it goes on")
        finally:
            enough.set()
    try:
        for reader in readers:
            reader.result()
        assert halfway.finish().served == ("MISS", long)
        after = fleet.owners(sidecar, before)
        moved = {key for key in before if after[key] is not before[key]}
        assert moved == {key for key in before if before[key] is victim}
        assert 1 < len(moved) < len(before)
    finally:
        fleet.bring_back(victim, sidecar, before)


def test_latest_at_a_sidecar_reaches_the_true_origin(fleet, bucket, new_sidecar, monkeypatch):
    # With no checks of their own, only the sidecar's word can make the nodes ask.
    monkeypatch.setenv("WARMGET_ACCESS_KEY", SECRETS["access-key"])
    monkeypatch.setenv("WARMGET_SECRET_KEY", SECRETS["secret-key"])
    words = ["bucket", "props", "set", bucket, "versioning.synchronize=false"]
    for node in fleet.nodes:
        assert run([*words, "--endpoint", node.proxy.url]) == 0
    sidecar = new_sidecar()
    sidecar.warm("labels", b"old")
    sidecar.put("labels", b"newer")
    assert new_sidecar().get("labels").served == ("MISS", b"old")

    assert sidecar.get("labels", "latest").served == ("REFRESHED", b"newer")
    sidecar.put("labels", b"newest")
    assert new_sidecar().get("labels", "latest").served == ("MISS", b"newest")


def test_no_stale_object_comes_back_after_delete_objects(fleet, bucket, new_sidecar):
    sidecar = new_sidecar()
    shards = put_shards(sidecar, 12, 1000)
    read_all(sidecar, shards)
    owners = fleet.owners(sidecar, shards)

    sidecar.s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key} for key in shards]})
    assert set(owners.values()) - {fleet.node_of(fleet.origin.calls[-1])}
    for key in shards:
        assert sidecar.get(key).error == (404, "NoSuchKey")


def test_no_stale_object_comes_back_with_a_node_that_missed_writes(fleet, bucket, new_sidecar):
    sidecar = new_sidecar()
    shards = put_shards(sidecar, 12, 1000)
    read_all(sidecar, shards)
    owners = fleet.owners(sidecar, shards)
    ((absentee, _),) = Counter(owners.values()).most_common(1)
    changed, deleted, untouched, *_ = (key for key in shards if owners[key] is absentee)

    absentee.proxy.kill()
    try:
        sidecar.s3.put_object(Bucket=bucket, Key=changed, Body=b"new")
        sidecar.s3.delete_object(Bucket=bucket, Key=deleted)
    finally:
        fleet.bring_back(absentee, sidecar, {untouched: absentee})

    reader = new_sidecar()
    assert reader.get(changed).served[1] == b"new"
    assert reader.get(deleted).error == (404, "NoSuchKey")
    assert reader.get(untouched).served[1] == shards[untouched]
    assert downloads(fleet) == {changed: 1}


@pytest.mark.parametrize("key", ["a//b/../c", "50% + ?é#", "_/api"])
def test_signatures_pass_through_haproxy_whatever_the_key(key, bucket, new_sidecar):
    body = payload(MIB + 1)  # too long to be held, so it streams through
    new_sidecar().s3.put_object(Bucket=bucket, Key=key, Body=body, Metadata={"made-by": "test"})
    answer = new_sidecar().s3.get_object(Bucket=bucket, Key=key)
    assert (answer["Body"].read(), answer["Metadata"]) == (body, {"made-by": "test"})


def test_the_fleet_refuses_a_wrong_key_and_keeps_its_control_routes_shut(fleet, bucket):
    with pytest.raises(ClientError, match="SignatureDoesNotMatch"):
        signing_client(fleet.url, "wrong").list_objects_v2(Bucket=bucket)
    for path in ("/_/api/jobs", "/v1/buckets"):
        answer = Exchange(fleet.url, "GET", path).finish()
        assert (answer.status, answer.headers["Content-Type"]) == (403, "text/html")  # HAProxy's
    assert fleet.origin.calls == []
