"""The client under a real DataLoader. Run by `make test-torch`."""

import re
from pathlib import Path

import pytest
from torch.utils.data import DataLoader, DistributedSampler

from tests.support.job_client import JobClient
from tests.support.sidecar import start_again
from warmget_client import Client, MissingObjectError, ObjectDataset, PrefetchSampler

ROOT = Path(__file__).parents[3]


@pytest.fixture
def world(make_world):
    return make_world(process=True)


def examples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.parametrize("page", ["docs/training.md", "client/README.md"])
def test_the_manuals_example_trains(world, fill, monkeypatch, page):
    samples, seen = fill(world, 70), []
    monkeypatch.setenv("WARMGET_ENDPOINT", world.url)
    script = {"decode": lambda url, body: (url, body), "train_step": seen.append, "epochs": 2}

    exec(examples(page)[0], script)

    pairs = [pair for batch in seen for pair in zip(*batch, strict=True)]
    assert sorted(pairs[:70]) == sorted(pairs[70:]) == sorted(samples.items())
    assert pairs[:70] != pairs[70:]
    jobs = JobClient(world).get()["jobs"]
    assert [(job["request"]["follow"], job["total"]) for job in jobs] == [(True, 70)] * 2


def test_the_manuals_example_for_a_boto3_dataset_trains(world, fill, monkeypatch):
    samples = fill(world, 40)
    monkeypatch.setenv("WARMGET_ENDPOINT", world.url)

    class Samples:
        keys = tuple(url.removeprefix("s3://data/") for url in samples)

        def __len__(self):
            return len(self.keys)

        def __getitem__(self, index):
            return world.s3.get_object(Bucket="data", Key=self.keys[index])["Body"].read()

    dataset = Samples()
    script = {"dataset": dataset, "sampler": DistributedSampler(dataset, 2, 0)}
    exec(examples("docs/training.md")[0].partition("\n\ndataset")[0], script)
    exec(examples("docs/training.md")[1], script)

    bodies = [body for batch in script["loader"] for body in batch]
    assert bodies == [dataset[index] for index in script["sampler"].sampler]
    assert [job["total"] for job in JobClient(world).get()["jobs"]] == [20]


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_two_ranks_read_each_sample_once_in_their_samplers_order(world, client, fill, start):
    samples = fill(world, 24)
    dataset, bodies = ObjectDataset(list(samples), client=client), list(samples.values())
    assert dataset[0] == bodies[0]  # so that the workers inherit a connection
    for rank in range(2):
        sampler = PrefetchSampler(DistributedSampler(dataset, 2, rank), dataset)
        sampler.set_epoch(3)
        loader = DataLoader(
            dataset, 4, sampler=sampler, num_workers=1, multiprocessing_context=start
        )
        plain = DistributedSampler(dataset, 2, rank)
        plain.set_epoch(3)
        assert len(loader) == 3
        assert [body for batch in loader for body in batch] == [bodies[index] for index in plain]


def test_each_batch_takes_one_request(world, client, fill, monkeypatch):
    dataset, targets = ObjectDataset(list(fill(world, 24)), client=client), []
    request = client.transport.request

    def counted(method, target, *rest, **options):
        targets.append(target)
        return request(method, target, *rest, **options)

    monkeypatch.setattr(client.transport, "request", counted)
    assert [len(batch) for batch in DataLoader(dataset, 8)] == [8] * 3
    assert targets == ["/v1/ml/moss"] * 3


def test_an_epoch_outlasts_a_killed_server(world, fill):
    samples, bodies = fill(world, 60), []
    dataset = ObjectDataset(list(samples), client=Client(world.url))
    sampler = PrefetchSampler(range(60), dataset)
    for number, batch in enumerate(DataLoader(dataset, 4, sampler=sampler, num_workers=2)):
        bodies += batch
        if number == 2:
            world.proxy.kill()
            start_again(world)
    assert bodies == list(samples.values())


def test_a_workers_error_keeps_its_type(client):
    dataset = ObjectDataset(["s3://data/absent"], client=client)
    with pytest.raises(MissingObjectError, match="s3://data/absent"):
        list(DataLoader(dataset, num_workers=1))
