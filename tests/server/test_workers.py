"""What holds for one worker holds across several, and outlasts the death of one."""

import pytest

from tests.support.payloads import checksum_headers, payload
from tests.support.script import Status
from tests.support.waiting import wait_until
from tests.support.workers import workers_of
from tests.support.world import BLOCK, VALIDATE

BODY = payload(16 * BLOCK)
CAP = 2**23


@pytest.fixture
def world(make_world):
    return make_world(process=True, server={"workers": 2}, cache={"size": CAP})


def test_readers_on_both_workers_share_one_download_and_one_count(world):
    workers = workers_of(world, dialled=4)
    world.put("key", BODY)
    answer, body = world.origin.hold_answer(), world.origin.hold_body(at=4 * BLOCK)
    readers = [worker.begin_get("key") for worker in workers * 3]
    for worker in workers:
        worker.catch_up()
    answer.release()
    for reader in readers:
        assert reader.read(2 * BLOCK) == BODY[: 2 * BLOCK]
    body.release()
    assert all(reader.finish().served[1] == BODY for reader in readers)
    assert world.origin.methods == ["GET"]
    for worker in workers:
        total = worker.api("GET", "stats")["total"]
        assert (total["requests"], total["bytes_fetched"], total["objects"]) == (6, len(BODY), 1)


def test_writes_properties_and_jobs_on_one_worker_hold_on_the_other(world):
    one, other = workers_of(world)
    world.warm("key", b"old")
    for _ in range(2):
        assert other.get("key").served == ("HIT", b"old")
    assert one.send("PUT", world.path("key"), body=b"new").finish().status == 200
    assert other.get("key").served == ("MISS", b"new")

    for kind, outcome in [("evict", "MISS"), ("prefetch", "HIT")]:
        world.put(f"{kind}-key", b"x")
        key = "key" if kind == "evict" else "prefetch-key"
        job = one.api("POST", "jobs", {"kind": kind, "bucket": world.bucket, "keys": [key]})
        assert other.api("GET", f"jobs/{job['id']}?wait=10")["done"] == 1
        assert other.get(key).cache == outcome

    assert other.get("key").cache == "HIT"
    one.api("PATCH", f"buckets/{world.bucket}/props", VALIDATE)
    assert other.get("key").cache == "VALIDATED"


def test_the_size_cap_holds_while_both_workers_fill(world):
    workers = workers_of(world)
    for turn in range(8):
        keys = [f"{turn}-{number}" for number in range(2)]
        for key in keys:
            world.put(key, BODY)
        readers = [worker.begin_get(key) for worker, key in zip(workers, keys, strict=True)]
        assert all(reader.finish().served[1] == BODY for reader in readers)
        assert world.disk_use() <= CAP
    assert world.disk_use() > CAP / 2


def test_a_killed_worker_is_replaced_its_fill_taken_over_and_its_job_interrupted(world):
    doomed, survivor = workers_of(world)
    world.put("key", BODY, checksum_headers("crc32c", BODY))
    world.put("wanted", BODY)
    gates = [world.origin.hold_body(at=4 * BLOCK, key=key) for key in ("key", "wanted")]
    order = {"kind": "prefetch", "bucket": world.bucket, "keys": ["wanted"]}
    job = doomed.api("POST", "jobs", order)
    leader = doomed.begin_get("key")
    for gate in gates:
        gate.wait_until_reached()
    follower = survivor.begin_get("key")
    follower.read(4 * BLOCK)
    doomed.kill()

    assert follower.finish().served[1] == BODY
    assert not leader.finish().complete
    assert sum(call.bytes_sent for call in world.origin.calls if call.key == "key") == len(BODY)
    assert survivor.api("GET", f"jobs/{job['id']}?wait=10")["state"] == "interrupted"
    known = {doomed.process.pid, survivor.process.pid}
    (heir,) = wait_until(
        lambda: [each for each in workers_of(world) if each.process.pid not in known],
        "the worker is replaced",
    )
    assert heir.get("key").served == ("HIT", BODY)
    assert heir.get("wanted").served[1] == BODY


def begin_behind_a_held_check(world, count):
    """One reader whose HEAD has been answered but is held, and then others on every worker."""
    workers = workers_of(world, dialled=count + 2)
    world.warm("key", b"old")
    gate = world.origin.hold_answer(method="HEAD")
    first = workers[0].begin_get("key", "latest")
    gate.wait_until_reached()
    later = [worker.begin_get("key", "latest") for worker in workers * count]
    for worker in workers:
        worker.catch_up()
    return gate, first, later


def test_readers_on_all_workers_share_the_next_head(make_world):
    world = make_world(process=True, server={"workers": 3})
    gate, first, later = begin_behind_a_held_check(world, 4)
    gate.release()
    assert {reader.finish().served for reader in [first, *later]} == {("VALIDATED", b"old")}
    assert world.origin.methods == ["HEAD", "HEAD"]


def test_no_worker_shares_a_head_sent_before_its_reader_arrived(world):
    gate, first, later = begin_behind_a_held_check(world, 1)
    world.put("key", b"new")
    gate.release()
    assert {reader.finish().served[1] for reader in later} == {b"new"}
    assert first.finish().status == 200


def test_a_failed_check_fails_the_readers_on_every_worker(world):
    gate, first, later = begin_behind_a_held_check(world, 1)
    world.origin.fail(Status(403, "AccessDenied"), method="HEAD")
    gate.release()
    assert first.finish().status == 200
    assert [reader.finish().status for reader in later] == [403, 403]


def test_a_check_does_not_wait_for_a_dead_worker(world):
    doomed, survivor = workers_of(world, dialled=2)
    world.warm("key", b"old")
    gate = world.origin.hold_answer(method="HEAD")
    lost = doomed.begin_get("key", "latest")
    gate.wait_until_reached()
    reader = survivor.begin_get("key", "latest")
    survivor.catch_up()
    doomed.kill()
    assert reader.finish().served == ("VALIDATED", b"old")
    lost.close()
