"""GetBatch on warm objects: beside nginx's single GETs, and AIStore's SDK beside boto3."""

import http.client
import json
import os
import random
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from bench import boto_requests, servers, wrk
from bench.checks import expect
from bench.figures import Figure, Series, at_least_times
from bench.objects import ENDING_SIZE, KIB, Object, dataset
from bench.origin import Counters
from bench.page_cache import page_in
from bench.processes import Server
from bench.rounds import Plan, Turn, interleave, measuring
from bench.scenarios.scale import CONNECTIONS, NGINX_TUNING, SIZE, fill
from bench.seed import seed

ENTRIES = 256
_BATCHES_A_TURN = 96
_BATCH_CONNECTIONS = 4
_TAR_BLOCK = 512


def million(plan: Plan) -> Iterator[Figure]:
    objects = dataset(SIZE, 100_000 if plan.quick else 1_000_000)
    with (
        servers.origin() as origin,
        servers.nginx(origin, NGINX_TUNING) as nginx,
        TemporaryDirectory(prefix="bench-batch-") as full,
    ):
        with ThreadPoolExecutor(1) as pool:
            filling = pool.submit(fill, nginx, objects)
            seed(Path(full), servers.ROOMY_CACHE, origin, objects)
            filling.result()
        os.sync()
        with (
            servers.warmget(origin, plan, folder=Path(full)) as warmget,
            wrk.numbered(nginx, objects, CONNECTIONS) as singly,
            servers.counting(origin) as served,
        ):
            page_in(warmget, nginx)
            turns = partial(_random_batches, warmget, objects), partial(singly.run, 0.5)
            for turn in turns * 2:
                turn()
            results = interleave(plan, *turns, short=True)
    expect("origin traffic during warm reads", served, Counters())
    ours, peer = (Series.of(turns, lambda turn: turn.rate) for turns in results)
    name = f"{len(objects):,} objects of 2 KiB, random, in batches of {ENTRIES}, objects/s"
    yield Figure(name, ours, "nginx, singly", peer, at_least_times(1.5), by_round=True)


def _random_batches(server: Server, objects: Sequence[Object]) -> Turn:
    """Requests are made before the clock starts, and every member is checked after it stops."""
    batches = [random.choices(objects, k=ENTRIES) for _ in range(_BATCHES_A_TURN)]
    bodies = [
        json.dumps({"in": [{"objname": item.key} for item in batch], "strm": True}).encode()
        for batch in batches
    ]
    archives = [b""] * len(batches)
    waiting = iter(range(len(batches)))

    def work(_: int) -> None:
        with closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=30)) as client:
            for number in waiting:
                path = f"/v1/ml/moss/{objects[0].bucket}?provider=aws"
                client.request("GET", path, bodies[number])
                archives[number] = client.getresponse().read()

    with (
        ThreadPoolExecutor(_BATCH_CONNECTIONS) as pool,
        measuring(server, ENTRIES * len(batches)) as turn,
    ):
        list(pool.map(work, range(_BATCH_CONNECTIONS)))
    step = _TAR_BLOCK + SIZE
    for batch, archive in zip(batches, archives, strict=True):
        expect("the length of a batch", len(archive), ENTRIES * step + 2 * _TAR_BLOCK)
        stops = range(step, ENTRIES * step + 1, step)
        endings = [archive[stop - ENDING_SIZE : stop] for stop in stops]
        expect("a batch has the right objects", endings == [item.ending for item in batch], True)
    return turn


def sdk(plan: Plan) -> Iterator[Figure]:
    from aistore.sdk import Client  # slow to import, and only this case needs it

    objects = dataset(4 * KIB, 8 * ENTRIES)
    with (
        servers.origin() as origin,
        servers.warmget(origin, plan, cached=objects) as warmget,
        servers.counting(origin) as served,
    ):
        turns = (
            partial(_with_sdk, warmget, Client(warmget.url), objects),
            partial(
                _with_boto3, warmget, boto_requests.client(warmget.url), objects[: ENTRIES // 2]
            ),
        )
        for turn in turns:
            turn()
        results = interleave(plan, *turns)
    expect("origin traffic during warm reads", served, Counters())
    ours, peer = (Series.of(turns, lambda turn: turn.rate) for turns in results)
    name = f"Warm 4 KiB into one thread, AIStore's SDK in batches of {ENTRIES}, objects/s"
    yield Figure(name, ours, "boto3", peer, at_least_times(5), by_round=True)


def _with_sdk(server: Server, client: Any, objects: Sequence[Object]) -> Turn:
    bucket, bodies = client.bucket(objects[0].bucket, "aws"), list[bytes]()
    with measuring(server, len(objects)) as turn:
        for start in range(0, len(objects), ENTRIES):
            keys = [item.key for item in objects[start : start + ENTRIES]]
            bodies += [body for _, body in client.batch(keys, bucket).get()]
    _check(bodies, objects)
    return turn


def _with_boto3(server: Server, s3: Any, objects: Sequence[Object]) -> Turn:
    with measuring(server, len(objects)) as turn:
        bodies = [
            s3.get_object(Bucket=item.bucket, Key=item.key)["Body"].read() for item in objects
        ]
    _check(bodies, objects)
    return turn


def _check(bodies: list[bytes], objects: Sequence[Object]) -> None:
    wanted = [b"".join(item.pieces(0, item.size)) for item in objects]
    expect("the client got the right bytes", bodies == wanted, True)


CASES = {"1M": million, "sdk": sdk}
