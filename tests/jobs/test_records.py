import json

import pytest

from tests.support.signing import KEYS, ask, signed
from tests.support.waiting import wait_until
from tests.support.world import BLOCK


def begin_held_job(jobs):
    """A prefetch that has fetched `a`, and is held in the middle of `b`."""
    world = jobs.world
    world.put("a", b"x")
    world.put("b", bytes(8 * BLOCK))
    gate = world.origin.hold_body(2 * BLOCK, key="b")
    job_id = jobs.start("prefetch")
    gate.wait_until_reached()
    wait_until(lambda: jobs.get(f"/{job_id}")["done"] == 1, "the job's progress shows")
    return job_id, gate


def test_any_worker_shows_and_stops_a_job(make_jobs):
    jobs = make_jobs(process=True, server={"workers": 2})
    job_id, gate = begin_held_job(jobs)
    assert {jobs.get(f"/{job_id}")["state"] for _ in range(16)} == {"running"}
    assert jobs.stop(job_id)["state"] == "stopped"
    wait_until(gate.caller_has_left, "the download ends")
    assert {jobs.stop(job_id)["state"] for _ in range(16)} == {"stopped"}


@pytest.mark.parametrize("is_killed", [False, True])
def test_a_job_cut_off_is_interrupted_and_a_rerun_does_what_is_left(make_jobs, is_killed):
    jobs = make_jobs(process=is_killed)
    job_id, _ = begin_held_job(jobs)
    if is_killed:
        jobs.world.proxy.kill()
        jobs.world.start()
    else:
        jobs.world.restart()
    job = jobs.get(f"/{job_id}")
    assert (job["state"], job["done"]) == ("interrupted", 1)
    assert job["ended_at"] >= job["started_at"]
    assert jobs.counts("prefetch") == {"done": 1, "skipped": 1}


def test_failures_are_paged_and_bounded(jobs, monkeypatch):
    monkeypatch.setattr("proxy.jobs.run.KEPT_FAILURES", 25)
    monkeypatch.setattr("proxy.jobs.job_store._FAILURES_A_PAGE", 10)
    job = jobs.run("prefetch", template="absent-{1..30}")
    assert (job["state"], job["failed"]) == ("failed", 30)
    failures = jobs.failures(job["id"])
    assert len(failures) == 25
    assert all(reason.startswith("NoSuchKey") for reason in failures.values())


def test_the_oldest_records_go_but_never_a_running_one(jobs, monkeypatch):
    monkeypatch.setattr("proxy.jobs.job_store.KEPT_JOBS", 2)
    running, _ = begin_held_job(jobs)
    ended = [jobs.run("evict", keys=[])["id"] for _ in range(5)]
    assert [job["id"] for job in jobs.get()["jobs"]] == [ended[4], ended[3], running]


@pytest.mark.parametrize("job_id", ["evict-0123456789", "..%2Fjobs", "key-lists"])
def test_an_unknown_job_is_a_404(world, job_id):
    response = world.request("GET", f"/_/api/jobs/{job_id}")
    assert (response.status, b"NoSuchJob" in response.body) == (404, True)


@pytest.mark.parametrize(
    ("limits", "fields", "status"),
    [
        ({"read_only": True}, {"to_bucket": "data"}, 201),
        ({"read_only": True}, {"to_bucket": "to"}, 403),
        ({"buckets": ("data",)}, {"to_bucket": "to"}, 403),
        ({"buckets": ("to",)}, {"to_bucket": "to"}, 403),
        ({"admin": False}, {"to_bucket": "data"}, 403),
    ],
)
def test_a_key_s_limits_hold_at_both_ends(make_world, limits, fields, status):
    world = make_world(keys={"admin": KEYS["admin"] | limits})
    body = json.dumps({"kind": "cp", "bucket": "data", **fields}).encode()
    assert ask(world, "POST", "/_/api/jobs", body=body).status == status


def test_a_limited_key_cannot_leave_its_bucket_or_see_the_jobs_of_others(world, jobs):
    other = jobs.run("evict", bucket="other")["id"]
    world.restart(server={"allowed_buckets": ("data",)})
    job = jobs.run("prefetch", keys=["../other/a"])
    assert "AccessDenied" in jobs.failures(job["id"])["../other/a"]
    assert world.origin.calls == []
    assert [shown["id"] for shown in jobs.get()["jobs"]] == [job["id"]]
    assert world.request("POST", f"/_/api/jobs/{other}/stop").status == 404


def test_a_key_list_that_is_not_what_was_signed_is_not_kept(make_world):
    world = make_world(keys=KEYS)
    headers = signed(world.url, "POST", "/_/api/key-lists", body=b'"a"\n')
    assert world.request("POST", "/_/api/key-lists", headers, b'"b"\n').status == 400
    assert list((world.settings.cache.dir / "jobs/key-lists").iterdir()) == []
    assert world.request("POST", "/_/api/key-lists", headers, b'"a"\n').json()["count"] == 1
