"""Each contender's DataLoader. All have the same workers and batch size.

The peers get what helps them most against latency: each worker reads its whole batch at once, on
threads, and up to eight batches ahead, and a batch that is late lets later ones pass. Ours keep
the sampler's order.
"""

import functools
from concurrent.futures import ThreadPoolExecutor

import boto3
import torch
from botocore.config import Config
from s3torchconnector import S3ClientConfig, S3MapDataset
from torch.utils.data import DataLoader, Dataset

from bench.boto_requests import REGION
from bench.checks import expect
from bench.objects import ENDING_SIZE
from bench.scenarios.utilisation.runs import BATCH, SAMPLE, WORKERS
from warmget_client import Client, ObjectDataset, PrefetchSampler

PEER_OPTIONS = {"prefetch_factor": 8, "in_order": False}


def to_tensor(body):
    """In place of decoding an image: a small tensor, of the bytes that tell samples apart."""
    expect("a sample's size", len(body), SAMPLE)
    return torch.frombuffer(bytearray(body[-ENDING_SIZE:]), dtype=torch.uint8)


class Boto3Samples(Dataset):
    """The ordinary dataset: one `get_object` after another."""

    def __init__(self, endpoint, objects):
        self.endpoint, self.objects = endpoint, objects

    @functools.cached_property
    def s3(self):
        config = Config(max_pool_connections=BATCH)
        return boto3.client("s3", endpoint_url=self.endpoint, config=config)

    def __len__(self):
        return len(self.objects)

    def __getitem__(self, index):
        item = self.objects[index]
        return to_tensor(self.s3.get_object(Bucket=item.bucket, Key=item.key)["Body"].read())


class Threaded(Dataset):
    def __init__(self, samples):
        self.samples = samples

    @functools.cached_property
    def pool(self):
        return ThreadPoolExecutor(BATCH)

    def __len__(self):
        return len(self.samples)

    def __getitems__(self, indices):
        return list(self.pool.map(self.samples.__getitem__, indices))


def _connect(_worker):
    """Make a worker's boto3 client before its threads race to."""
    dataset = torch.utils.data.get_worker_info().dataset
    getattr(getattr(dataset, "samples", dataset), "s3", None)


def _loader(dataset, sampler, **options):
    return DataLoader(
        dataset,
        batch_size=BATCH,
        sampler=sampler,
        num_workers=WORKERS,
        persistent_workers=True,
        worker_init_fn=_connect,
        **options,
    )


def _urls(objects):
    return [f"s3://{item.bucket}/{item.key}" for item in objects]


def _window(objects):
    """Half of the cache. The default, an eighth, is here less than the loader has in progress."""
    return sum(item.size for item in objects) // 4


def our_sampler(endpoint, objects, sampler):
    sampler = PrefetchSampler(
        sampler, _urls(objects), client=Client(endpoint), window=_window(objects)
    )
    return _loader(Boto3Samples(endpoint, objects), sampler)


def our_dataset(endpoint, objects, sampler):
    dataset = ObjectDataset(_urls(objects), lambda _, b: to_tensor(b), client=Client(endpoint))
    return _loader(
        dataset, PrefetchSampler(sampler, dataset, window=_window(objects)), prefetch_factor=4
    )


def boto3_threads(endpoint, objects, sampler):
    return _loader(Threaded(Boto3Samples(endpoint, objects)), sampler, **PEER_OPTIONS)


def connector(endpoint, objects, sampler):
    samples = S3MapDataset.from_objects(
        _urls(objects),
        region=REGION,
        endpoint=endpoint,
        transform=lambda reader: to_tensor(reader.read()),
        s3client_config=S3ClientConfig(force_path_style=True),
    )
    return _loader(Threaded(samples), sampler, **PEER_OPTIONS)


LOADERS = {
    "our sampler": our_sampler,
    "our dataset": our_dataset,
    "boto3 threads": boto3_threads,
    "s3torchconnector": connector,
}
