import itertools
import multiprocessing
import random

import pytest

from tests.support.freezing import freeze
from tests.support.job_client import JobClient
from tests.support.sidecar import KEYS, job_with_lead, running_jobs, start_again
from tests.support.waiting import PATIENCE, wait_until
from warmget_client import Client, PrefetchSampler, RefusedError, sampler


class Shuffled:
    """Another order each time, as PyTorch's `RandomSampler` gives."""

    def __init__(self, count):
        self.count, self.orders, self.random = count, [], random.Random(0)

    def __iter__(self):
        self.orders.append(self.random.sample(range(self.count), self.count))
        return iter(self.orders[-1])


def key_of(url):
    return url.removeprefix("s3://data/")


def fetched(world):
    return {call.key for call in world.origin.calls if call.method == "GET"}


def test_a_boto3_reader_finds_each_object_fetched_in_the_samplers_own_order(world, client, fill):
    urls, shuffled = list(fill(world, 60, size=4096)), Shuffled(60)
    indices = iter(PrefetchSampler(shuffled, urls, client=client, window=100_000))
    first = next(indices)
    (order,) = shuffled.orders
    wait_until(lambda: len(fetched(world)) >= 5, "the job is ahead")
    assert fetched(world) <= {key_of(urls[index]) for index in order[:25]}

    (job,) = running_jobs(world)
    seen = []
    for index in itertools.chain([first], indices):
        wait_until(lambda i=index: key_of(urls[i]) in fetched(world), "the job has asked for it")
        world.s3.get_object(Bucket="data", Key=key_of(urls[index]))["Body"].read()
        seen.append(index)
    assert seen == order
    assert JobClient(world).wait(job["id"])["state"] == "finished"


def test_batches_of_indices_and_two_buckets_are_announced(world, client, fill):
    urls = [*fill(world, 3), "s3://labels/a"]
    world.origin.create_bucket("labels")
    world.origin.put("labels", "a", b"cat")
    batches = PrefetchSampler([[3, 0], [2]], urls.__getitem__, client=client)
    assert (len(batches), list(batches)) == (2, [[3, 0], [2]])
    wait_until(lambda: fetched(world) == {"a", "train/000", "train/002"}, "all are fetched")


def test_an_endless_sampler_is_announced_in_parts(world, client, fill, monkeypatch):
    monkeypatch.setattr(sampler, "_MOST_KEYS", 4)
    indices = iter(PrefetchSampler(itertools.count(), list(fill(world, 20)), client=client))
    assert list(itertools.islice(indices, 6)) == list(range(6))
    wait_until(lambda: len(fetched(world)) == 8, "two parts are fetched")
    assert len(running_jobs(world)) == 2


def test_a_job_is_stopped_by_the_next_epoch_and_by_a_break(world, client, fill):
    wrapper = PrefetchSampler(range(5), list(fill(world, 5)), client=client)
    list(wrapper)
    earlier = job_with_lead(world, 5)
    indices = iter(wrapper)
    next(indices)
    assert JobClient(world).wait(earlier["id"])["state"] == "stopped"
    assert len(running_jobs(world)) == 1
    indices.close()
    assert running_jobs(world) == []


def test_a_fork_that_drops_the_iterator_leaves_the_job_running(make_world, fill):
    world = make_world(process=True)
    indices = iter(PrefetchSampler(range(5), list(fill(world, 5)), client=Client(world.url)))
    next(indices)
    child = multiprocessing.get_context("fork").Process(target=indices.close)
    child.start()
    child.join(PATIENCE)
    assert (child.exitcode, len(running_jobs(world))) == (0, 1)


@pytest.mark.parametrize("keeps_directory", [True, False])
def test_the_rest_is_announced_again_after_a_restart(world, client, fill, keeps_directory):
    indices = iter(PrefetchSampler(range(10), list(fill(world, 10)), client=client))
    assert list(itertools.islice(indices, 3)) == [0, 1, 2]
    job_with_lead(world, 10)
    world.stop()
    assert next(indices) == 3
    start_again(world, cache={} if keeps_directory else {"dir": world.directory / "empty"})
    assert job_with_lead(world, 6)["total"] == 6


def test_an_epoch_begins_though_the_server_is_away(world, client, fill):
    indices = iter(PrefetchSampler(range(10), list(fill(world, 10)), client=client))
    world.stop()
    assert next(indices) == 0
    start_again(world)
    assert job_with_lead(world, 9)["total"] == 9


def test_a_job_that_expired_in_a_pause_comes_back_when_reading_does(world, client, fill):
    indices = iter(PrefetchSampler(range(10), list(fill(world, 10)), client=client, idle_timeout=1))
    next(indices)
    jobs = JobClient(world)
    assert jobs.wait(jobs.get()["jobs"][0]["id"])["state"] == "stopped"
    next(indices)
    wait_until(lambda: {job["total"] for job in jobs.get()["jobs"]} == {10, 8}, "it is back")


def test_a_snapshot_is_prefetched_with_an_admin_key_and_no_other(make_world, fill):
    world = make_world(keys=KEYS)
    urls = list(fill(world, 3))
    freeze(world, "run-7", ["train/"])
    world.origin.forget_calls()

    reader = Client(world.url, snapshot="run-7", access_key="reader", secret_key="reader-secret")
    with pytest.raises(RefusedError, match="admin"):
        list(PrefetchSampler(range(3), urls, client=reader))

    admin = Client(world.url, snapshot="run-7", access_key="admin", secret_key="admin-secret")
    assert list(PrefetchSampler(range(3), urls, client=admin)) == [0, 1, 2]
    wait_until(lambda: len(fetched(world)) == 3, "all are fetched")
    (job,) = admin.transport.call("GET", "/_/api/jobs")["jobs"]
    assert job["request"]["snapshot"] == "run-7"
