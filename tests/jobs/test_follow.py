import json
import random
import threading

import pytest

from proxy.store.index.staging import mark_spent
from proxy.store.shared.followers import SEATS
from tests.support.job_client import JobClient
from tests.support.script import Status
from tests.support.waiting import PATIENCE, wait_until
from tests.support.workers import workers_of
from tests.support.world import BLOCK, VALIDATE

SIZE = 2**15
COST = SIZE + 64


def body_of(key, size=SIZE):
    return random.Random(key).randbytes(size)


def dataset(world, count, prefix="k", size=SIZE):
    keys = [f"{prefix}{number:04}" for number in range(count)]
    for key in keys:
        world.put(key, body_of(key, size))
    return keys


def fetched(world):
    return [call.key for call in world.origin.calls if call.method == "GET" and call.key]


def follow(jobs, keys, ahead=8, **fields):
    return jobs.start("prefetch", keys=keys, follow=True, window=ahead * COST, **fields)


def reach(jobs, job_id, **wanted):
    def if_reached():
        job = jobs.get(f"/{job_id}")
        return wanted.items() <= job["follow"].items() and job

    return wait_until(if_reached, f"the job shows {wanted}")


def read_behind(jobs, job_id, keys, ahead=8):
    """Read a whole order, each stretch once it is ready. Every read must be a hit."""
    for start in range(0, len(keys), ahead):
        reach(jobs, job_id, place=start, lead=min(ahead, len(keys) - start))
        for key in keys[start : start + ahead]:
            assert jobs.world.get(key).served == ("HIT", body_of(key))
    assert jobs.wait(job_id)["state"] == "finished"


def test_it_fetches_one_window_and_then_keeps_ahead_of_the_reader(world, jobs):
    keys = dataset(world, 30)
    job_id = follow(jobs, keys)
    reach(jobs, job_id, place=0, lead=8, lead_bytes=8 * SIZE, window=8 * COST)
    assert sorted(fetched(world)) == keys[:8]
    read_behind(jobs, job_id, keys)
    assert sorted(fetched(world)) == keys


def test_an_uploaded_order_may_repeat_keys(world, jobs):
    keys = dataset(world, 3)
    order = [keys[0]] * 10 + keys * 4
    lines = "\n".join(map(json.dumps, order))
    key_list = world.request("POST", "/_/api/key-lists", body=lines).json()["id"]
    job_id = jobs.start("prefetch", key_list=key_list, follow=True, window=8 * COST)
    read_behind(jobs, job_id, order)
    assert sorted(fetched(world)) == keys


def test_later_epochs_fetch_only_what_the_cache_did_not_keep(make_jobs):
    jobs = make_jobs(cache={"size": 2**22})
    keys = dataset(jobs.world, 192)
    for epoch in range(3):
        kept = set(jobs.cached())
        jobs.world.origin.forget_calls()
        random.Random(epoch).shuffle(keys)
        read_behind(jobs, follow(jobs, keys, 16), keys, 16)
        if epoch:
            assert len(kept) > 64
            assert len(fetched(jobs.world)) <= len(keys) - len(kept) + 20
            assert len(kept - set(jobs.cached())) <= 24


def test_each_fetch_of_a_refused_object_counts_as_a_visit_of_its_own(make_jobs):
    jobs = make_jobs(cache={"size": 2**22})
    keys = dataset(jobs.world, 192)
    for _ in range(2):
        read_behind(jobs, follow(jobs, keys), keys)
    favourites = sorted(set(keys) - set(jobs.cached()))[:16]
    fetches = []
    for _ in range(9):
        jobs.world.origin.forget_calls()
        read_behind(jobs, follow(jobs, favourites), favourites)
        fetches.append(len(fetched(jobs.world)))
    assert sum(fetches[-3:]) <= 6, "objects that are read more often than the rest are admitted"


def test_a_slow_writer_does_not_cost_what_the_cache_keeps(make_jobs, monkeypatch):
    jobs = make_jobs(cache={"size": 2**22})
    world, keys = jobs.world, dataset(jobs.world, 192)
    read_behind(jobs, follow(jobs, keys, 32), keys, 32)
    order = sorted(set(keys) - set(jobs.cached()))[:64]
    job_id = follow(jobs, order, 32)
    reach(jobs, job_id, lead=32)
    kept = set(jobs.cached()) - set(order)

    may_go_on = threading.Event()

    def held_up(*arguments, **options):
        may_go_on.wait(PATIENCE)
        mark_spent(*arguments, **options)

    monkeypatch.setattr("proxy.jobs.follow.job.mark_spent", held_up)
    world.origin.forget_calls()
    for place, key in enumerate(order[:32], 1):
        assert world.get(key).cache == "HIT"
        reach(jobs, job_id, place=place)
    wait_until(lambda: len(fetched(world)) == 32, "the next window is fetched")
    may_go_on.set()
    reach(jobs, job_id, lead=32)
    assert len(kept - set(jobs.cached())) <= 20  # and not the whole window


def test_other_reads_do_not_evict_what_is_fetched_and_unread(make_jobs):
    jobs = make_jobs(cache={"size": 2**21, "policy": "lru"})
    keys, others = dataset(jobs.world, 8), dataset(jobs.world, 100, "other")
    job_id = follow(jobs, keys)
    reach(jobs, job_id, lead=8)
    for key in others:
        assert jobs.world.get(key).served == ("MISS", body_of(key))
    assert others[0] not in jobs.cached()
    read_behind(jobs, job_id, keys)


def test_readers_that_resume_in_mid_epoch_are_found(world, jobs):
    keys = dataset(world, 200)
    job_id = follow(jobs, keys)
    reach(jobs, job_id, lead=8)
    for key in keys[100:116]:
        assert world.get(key).body == body_of(key)
    reach(jobs, job_id, place=116, lead=8, unread=8)
    assert sorted(fetched(world)) == keys[:8] + keys[100:124]


def test_readers_are_found_again_and_again_in_a_long_uploaded_order(world, jobs):
    order = [f"{'long/' * 20}{number}" for number in range(60_000)]
    places = 100, 30_000, 55_000
    for place in (0, *places):
        for key in order[place : place + 24]:
            world.put(key, body_of(key))
    lines = "\n\n".join(map(json.dumps, order))
    key_list = world.request("POST", "/_/api/key-lists", body=lines).json()["id"]
    job_id = jobs.start("prefetch", key_list=key_list, follow=True, window=8 * COST)
    for place in places:
        for key in order[place : place + 16]:
            assert world.get(key).body == body_of(key)
        assert reach(jobs, job_id, place=place + 16, lead=8)["failed"] == 0
        assert set(order[place + 16 : place + 24]) <= set(fetched(world))


def test_skipped_keys_do_not_clog_the_window(world, jobs):
    keys = dataset(world, 80)
    job_id = follow(jobs, keys)
    for place in range(1, 60, 2):
        wait_until(lambda key=keys[place]: key in jobs.cached(), "the next key is fetched")
        assert world.get(keys[place]).served == ("HIT", body_of(keys[place]))
    assert reach(jobs, job_id, place=60)["follow"]["unread"] >= 22


def test_readers_that_jump_again_and_again_do_not_waste_a_window_each_time(world, jobs):
    size = 4096
    keys = dataset(world, 500, size=size)
    job_id = jobs.start("prefetch", keys=keys, follow=True, window=64 * (size + 64))
    reach(jobs, job_id, lead=64)
    for place in (100, 200, 300):
        for key in keys[place : place + 16]:
            assert world.get(key).body == body_of(key, size)
        reach(jobs, job_id, place=place + 16, lead=16)
    assert len(fetched(world)) == 64 + 2 * 3 * 16

    # Once they keep to the order, the window grows back.
    for place in range(316, 364):
        wait_until(lambda key=keys[place]: key in jobs.cached(), "the next key is fetched")
        assert world.get(keys[place]).served == ("HIT", body_of(keys[place], size))
    reach(jobs, job_id, place=364, lead=64)


def test_a_reader_with_an_order_of_its_own_wastes_at_most_a_window(world, jobs):
    keys = dataset(world, 300)
    job_id = follow(jobs, keys)
    reach(jobs, job_id, lead=8)
    read = random.Random(1).sample(keys, 100)
    for key in read:
        assert world.get(key).body == body_of(key)
    jobs.stop(job_id)
    assert len(fetched(world)) <= len(read) + 8 + 4


def test_a_job_that_nobody_reads_expires(world, jobs):
    job = jobs.wait(follow(jobs, dataset(world, 30), idle_timeout=1))
    assert job["state"] == "stopped"
    assert "expired" in job["warnings"][0]
    assert len(fetched(world)) <= 8


def test_a_missing_or_refused_key_fails_alone(world, jobs):
    keys = dataset(world, 4)
    world.origin.fail(Status(403, "AccessDenied"))
    job_id = follow(jobs, [keys[0], "missing", *keys[1:]])
    reach(jobs, job_id, lead=3)
    assert world.get("missing").status == 404
    assert [world.get(key).served[0] for key in keys] == ["MISS", "HIT", "HIT", "HIT"]
    assert jobs.wait(job_id)["done"] == 3
    assert sorted(jobs.failures(job_id)) == [keys[0], "missing"]


def test_a_shard_is_held_until_its_last_range_is_read(world, jobs):
    size = 5 * BLOCK
    keys = dataset(world, 4, size=size)
    job_id = jobs.start("prefetch", keys=keys, follow=True, window=2 * (size + 64))
    reach(jobs, job_id, lead=2)
    for start in range(0, size, BLOCK):
        assert sorted(fetched(world)) == keys[:2]
        part = world.get_range(keys[0], start, start + BLOCK)
        assert part.served == ("HIT", body_of(keys[0], size)[start : start + BLOCK])
        reach(jobs, job_id, place=1)
    reach(jobs, job_id, place=1, lead=2)
    assert sorted(fetched(world)) == keys[:3]


def test_ranks_share_the_window_and_keep_their_own_places(world, jobs):
    keys = dataset(world, 40)
    first = follow(jobs, keys[::2])
    reach(jobs, first, lead=8)
    second = follow(jobs, keys[1::2])
    reach(jobs, second, lead=4, window=4 * COST)
    read_behind(jobs, second, keys[1::2], 4)
    read_behind(jobs, first, keys[::2])


def test_a_prefetched_object_is_still_validated(make_jobs):
    jobs = make_jobs(defaults=VALIDATE)
    (key,) = dataset(jobs.world, 1)
    reach(jobs, follow(jobs, [key]), lead=1)
    jobs.world.put(key, b"new")
    assert jobs.world.get(key).body == b"new"


def test_a_hit_at_any_worker_moves_the_place(make_world):
    world = make_world(process=True, server={"workers": 2})
    jobs, workers = JobClient(world), workers_of(world)
    # One key comes often enough to be answered from the lane's cached responses.
    order = dataset(world, 6) + ["k0000"] * 12
    job_id = follow(jobs, order, 4)
    for place, key in enumerate(order):
        reach(jobs, job_id, place=place, lead=min(4, len(order) - place))
        assert workers[place % 2].get(key).served == ("HIT", body_of(key))
    assert jobs.wait(job_id)["state"] == "finished"


def test_a_dead_worker_s_share_of_the_window_is_freed(make_world):
    world = make_world(process=True, server={"workers": 2})
    jobs, (doomed, other) = JobClient(world), workers_of(world)
    request = {"kind": "prefetch", "bucket": world.bucket, "keys": dataset(world, 20)}
    request |= {"follow": True, "window": 8 * COST}
    doomed.api("POST", "jobs", request)
    job_id = other.api("POST", "jobs", request)["id"]
    reach(jobs, job_id, window=4 * COST)
    doomed.kill()
    reach(jobs, job_id, window=8 * COST, lead=8)


def test_one_following_job_too_many_is_refused(world, jobs):
    keys = dataset(world, 1)
    started = [follow(jobs, keys) for _ in range(SEATS)]
    assert jobs.post("prefetch", keys=keys, follow=True).status == 503
    jobs.stop(started[0])
    follow(jobs, keys)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"follow": True, "prefix": "p/"}, b"needs an order"),
        ({"keys": ["a"], "window": 5}, b"window needs follow"),
        ({"keys": ["a"], "follow": True, "window": -1}, b"number of bytes"),
        ({"keys": ["a"], "follow": True, "idle_timeout": 0}, b"idle_timeout"),
        ({"keys": ["a"], "follow": True, "dry_run": True}, b"not both"),
    ],
)
def test_a_bad_request_names_its_cause(jobs, fields, cause):
    response = jobs.post("prefetch", **fields)
    assert response.status == 400
    assert cause in response.body
