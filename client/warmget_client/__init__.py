"""Read from a warmget server in batches, and tell it what a sampler will read next."""

from warmget_client.client import Client, get_many, list_urls
from warmget_client.dataset import ObjectDataset
from warmget_client.errors import (
    MissingObjectError,
    RefusedError,
    ShortBatchError,
    UnavailableError,
    WarmgetError,
)
from warmget_client.sampler import PrefetchSampler

__all__ = [
    "Client",
    "MissingObjectError",
    "ObjectDataset",
    "PrefetchSampler",
    "RefusedError",
    "ShortBatchError",
    "UnavailableError",
    "WarmgetError",
    "get_many",
    "list_urls",
]
