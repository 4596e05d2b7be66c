"""The training process. For each `Run` on its input, it prints a line with the `Epoch`s."""

import gc
import json
import os
import signal
import sys
import time
from dataclasses import asdict

import boto3
import torch
from torch.utils.data import DistributedSampler

from bench.checks import expect
from bench.objects import dataset
from bench.scenarios.utilisation.loaders import LOADERS
from bench.scenarios.utilisation.runs import BATCH, SAMPLE, Epoch, Run


def train(run):
    objects = dataset(SAMPLE, run.samples)
    sampler = DistributedSampler(objects, num_replicas=1, rank=0)
    loader = LOADERS[run.loader](run.url, objects, sampler)
    for number in range(run.epochs):
        sampler.set_epoch(number)
        yield one_epoch(run, loader, {item.ending for item in objects})


def one_epoch(run, loader, unread):
    step, compute, first = BATCH / run.rate, 0, None
    start = time.perf_counter()
    for batch in loader:
        arrived = time.perf_counter()
        first = first or arrived
        for ending in batch.numpy():
            unread.remove(ending.tobytes())  # so a wrong or repeated sample ends the run
        # Only the step's nominal length counts, so a sleep that ends late is time lost.
        time.sleep(max(arrived + step - time.perf_counter(), 0))
        compute, end = compute + step, time.perf_counter()
        if run.most_seconds and end - first > run.most_seconds:
            break
    else:
        expect("samples left out", len(unread), 0)
    return Epoch(compute, end - first, first - start)


def main():
    # Every contender's loader may use the server's core too: boto3 needs more than one.
    os.sched_setaffinity(0, map(int, sys.argv[1:]))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # so that the workers end too
    torch.set_num_threads(1)
    for line in sys.stdin:
        run = Run(**json.loads(line))
        # Workers inherit boto3's parsed models, and their collector skips PyTorch's objects.
        boto3.client("s3", endpoint_url=run.url)
        gc.collect()
        gc.freeze()
        epochs = [asdict(epoch) for epoch in train(run)]
        print(json.dumps(epochs), flush=True)


if __name__ == "__main__":
    main()
