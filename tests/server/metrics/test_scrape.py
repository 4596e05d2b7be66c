"""What `/_/metrics` counts, and who may read it."""

import re
import socket
import time

import pytest

from proxy.config.settings import Address
from proxy.errors import DiskError, StartError
from tests.support.client import Exchange
from tests.support.job_client import JobClient
from tests.support.scrapes import Scrape, scrape
from tests.support.script import ShortBody, Status
from tests.support.signing import ask
from tests.support.waiting import PATIENCE, wait_until
from tests.support.workers import workers_of

JOB_KEY = {"job": {"access_key": "job", "secret_key": "job-secret"}}


@pytest.fixture(autouse=True)
def _wait_for_the_disk(monkeypatch):
    """A scrape leaves out what a busy machine is slow to tell."""
    monkeypatch.setattr("proxy.server.metrics.scrape._DISK_SECONDS", PATIENCE)


def test_reads_are_counted_by_outcome_and_validations_by_reason(world):
    world.warm("key", bytes(100))
    for query in ("", "", "latest", "latest"):
        world.get("key", query)
    world.put("key", bytes(50))
    world.get("key", "latest")
    world.delete("key")
    world.get("key", "latest")
    world.origin.fail(Status(500))
    world.get("key", "latest")
    shown = scrape(world)
    reads = {"MISS": 1, "HIT": 2, "VALIDATED": 2, "REFRESHED": 1}
    assert shown.by("outcome", "requests_total", bucket="data") == reads
    assert shown.total("served_bytes_total") == 550
    assert shown.total("fetched_bytes_total") == 150
    reasons = {"same": 2, "size_differs": 1, "deleted": 1, "error": 1}
    assert shown.by("reason", "validations_total") == reasons
    assert shown.by("kind", "out_of_band_changes_total") == {"changed": 1, "deleted": 1}
    assert shown.by("class", "errors_total") == {"4xx": 1, "5xx": 1}
    assert shown.by("class", "origin_errors_total", origin="default") == {"5xx": 1}
    assert shown.by("operation", "origin_request_seconds_count") == {"get": 2, "head": 5}
    assert shown.by("bucket", "cached_bytes") == {"data": 50}


def test_a_slow_answer_is_counted_in_a_later_bucket_of_the_histogram(world):
    world.put("key", b"x")
    gate = world.origin.hold_request()
    read = world.begin_get("key")
    gate.wait_until_reached()
    time.sleep(0.06)  # the latency under test
    gate.release()
    read.finish()
    shown = scrape(world)
    bounds = shown.by("le", "origin_request_seconds_bucket", operation="get")
    assert min(map(float, bounds)) >= 0.1
    assert bounds["+Inf"] == bounds["30.0"] == 1
    assert 0.06 <= shown.total("origin_request_seconds_sum") < 30


def test_relayed_failures_and_broken_bodies_are_counted(world):
    world.origin.fail(Status(403))
    assert world.request("PUT", "/data/key", body=b"x").status == 403
    world.put("large", bytes(2**20))
    gate = world.origin.hold_body(2**18)
    world.origin.fail(ShortBody(2**19))
    read = world.begin_get("large")
    read.read(1)
    gate.release()
    wait_until(lambda: scrape(world).total("errors_total") == 2, "the response is cut off")
    shown = scrape(world)
    assert shown.by("class", "errors_total") == {"4xx": 1, "cut_off": 1}
    assert shown.by("class", "origin_errors_total") == {"4xx": 1, "broken_body": 1}


def test_evictions_and_what_is_cached_add_up_to_what_was_read(make_world):
    world = make_world(cache={"size": 2**22, "policy": "lru"})
    for number in range(8):
        world.warm(f"key-{number}", bytes(2**20))
    shown = scrape(world)
    evicted = shown.total("evictions_total")
    assert evicted == 8 - shown.total("cached_objects") >= 4
    assert shown.total("evicted_bytes_total") >= evicted * 2**20
    assert 0 < shown.total("disk_bytes") <= shown.total("capacity_bytes") == 2**22


def test_a_job_is_shown_while_it_runs_and_counted_when_it_ends(world):
    world.put("key", b"x")
    jobs, gate = JobClient(world), world.origin.hold_request(key="key")
    job_id = jobs.start("prefetch")
    gate.wait_until_reached()
    assert scrape(world).by("kind", "jobs_running") == {"prefetch": 1}
    gate.release()
    jobs.wait(job_id)
    shown = scrape(world)
    assert shown.total("jobs_running") == 0
    assert shown.by("state", "jobs_ended_total", kind="prefetch") == {"finished": 1}
    assert shown.total("origin_request_seconds_count", operation="list") == 1


def test_a_failing_index_does_not_fail_the_scrape(world, monkeypatch):
    async def fail(store):
        store.health.failed(OSError("broken"))
        raise DiskError("broken")

    world.warm("key", b"x")
    monkeypatch.setattr("proxy.server.metrics.scrape.read_usage", fail)
    shown = scrape(world)
    assert (shown.total("degraded"), shown.total("requests_total")) == (1, 1)


def test_on_the_main_port_metrics_need_an_admin_and_show_only_its_buckets(world):
    world.warm("key", b"x")
    world.origin.put("private", "key", b"x")
    world.request("GET", "/private/key")
    assert world.request("GET", "/_/metrics", {"Host": "elsewhere.test"}).status == 403
    admin = {"access_key": "admin", "secret_key": "admin-secret", "admin": True}
    world.restart(keys={**JOB_KEY, "admin": {**admin, "buckets": ["data"]}})
    assert ask(world, "GET", "/private/key", key="job").status == 200
    assert world.request("GET", "/_/metrics").status == 403
    assert ask(world, "GET", "/_/metrics", key="job").status == 403
    shown = ask(world, "GET", "/_/metrics")
    assert Scrape(shown).by("bucket", "cached_objects") == {"data": 1}
    assert b"private" not in shown.body


def test_the_monitoring_address_sums_all_workers_and_serves_nothing_else(make_world):
    world = make_world(
        process=True, server={"workers": 2, "monitor_listen": Address("127.0.0.1", 0)}
    )
    url = re.search(r"metrics and health are at (\S+)", world.proxy.log)[1]

    def monitor(target, method="GET"):
        return Exchange(url, method, target, {"Host": "10.1.2.3:9090"}).finish()

    world.warm("key", b"x")
    for worker in (workers := workers_of(world)):
        assert [worker.get("key").cache for _ in range(3)] == ["HIT"] * 3
        worker.get("key", "latest")
    own = [worker.send("GET", "/_/metrics").finish() for worker in workers]
    for shown in map(Scrape, [*own, monitor("/_/metrics")]):
        assert shown.by("outcome", "requests_total") == {"MISS": 1, "HIT": 6, "VALIDATED": 2}
        assert shown.by("operation", "origin_request_seconds_count") == {"get": 1, "head": 2}
    assert monitor("/_/health").json() == {"status": "ok"}
    assert {monitor(target).status for target in ("/data/key", "/_/api/stats", "/_/", "/")} == {404}
    assert monitor("/_/metrics", "DELETE").status == 405
    assert world.proxy.stop() == 0


def test_the_monitoring_address_needs_no_key(make_world):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = Address(*taken.getsockname())
        with pytest.raises(StartError, match=f"cannot listen on 127.0.0.1:{address.port}"):
            make_world(server={"monitor_listen": address})
    make_world(keys=JOB_KEY, server={"monitor_listen": address})
    shown = Scrape(Exchange(f"http://127.0.0.1:{address.port}", "GET", "/_/metrics").finish())
    assert shown.total("capacity_bytes") == 2**28
