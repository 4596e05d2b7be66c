"""An example: a PyTorch DataLoader over S3, which prints the seconds that each epoch takes.

    python bench/dataloader.py http://127.0.0.1:8080 BUCKET PREFIX

Nothing in it knows of warmget. Only the endpoint differs from reading S3 directly.
"""

import argparse
import functools
import time

import boto3
import torch
from torch.utils.data import DataLoader, Dataset


class S3Samples(Dataset):
    """Each object under a prefix is one sample."""

    def __init__(self, endpoint, bucket, prefix):
        self.endpoint, self.bucket = endpoint, bucket
        lister = boto3.client("s3", endpoint_url=endpoint).get_paginator("list_objects_v2")
        pages = lister.paginate(Bucket=bucket, Prefix=prefix)
        self.keys = [item["Key"] for page in pages for item in page.get("Contents", ())]

    @functools.cached_property
    def s3(self):
        """Made on first use, so that each worker process has connections of its own."""
        return boto3.client("s3", endpoint_url=self.endpoint)

    def __len__(self):
        return len(self.keys)

    def __getitem__(self, index):
        body = self.s3.get_object(Bucket=self.bucket, Key=self.keys[index])["Body"].read()
        # In place of decoding an image: a small tensor made from the bytes.
        return torch.frombuffer(bytearray(body[:1024].ljust(1024)), dtype=torch.uint8)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("endpoint", "bucket", "prefix"):
        parser.add_argument(name)
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--workers", type=int, default=8)
    arguments = parser.parse_args()

    torch.manual_seed(1)
    loader = DataLoader(
        S3Samples(arguments.endpoint, arguments.bucket, arguments.prefix),
        batch_size=4,
        shuffle=True,
        num_workers=arguments.workers,
        persistent_workers=True,
    )
    for _ in range(arguments.epochs):
        start = time.perf_counter()
        for batch in loader:
            batch.float().mean()  # the training step would go here
        print(f"{time.perf_counter() - start:.3f}", flush=True)


if __name__ == "__main__":
    main()
