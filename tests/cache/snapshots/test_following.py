from tests.cache.snapshots.conftest import ENDPOINT, NEW, OLD, frozen_get
from tests.support.job_client import JobClient
from tests.support.waiting import wait_until


def test_a_following_job_fetches_the_snapshot_s_versions_and_sees_their_reads(make_frozen):
    world = make_frozen(versioned=True)
    jobs, keys = JobClient(world), ["train/b", "train/a"]
    world.put("train/a", NEW)
    world.delete("train/b")
    job_id = jobs.start("prefetch", keys=keys, follow=True, snapshot=ENDPOINT.rpartition("/")[2])
    wait_until(lambda: jobs.get(f"/{job_id}")["follow"]["lead"] == 2, "both are fetched")
    assert [frozen_get(world, key).served for key in keys] == [("HIT", OLD)] * 2
    job = jobs.wait(job_id)
    assert (job["state"], job["follow"]["place"]) == ("finished", 2)
