"""Warm small objects into one Python thread: `warmget_client` beside boto3."""

import random
from collections.abc import Callable, Iterator

from bench import boto_requests, servers
from bench.checks import expect
from bench.figures import Figure, Series, at_least_times
from bench.objects import KIB, Object, dataset
from bench.rounds import Plan, Turn, interleave, measuring
from warmget_client import Client

OBJECTS, BATCH = 4096, 256
# So that either turn takes most of a second.
BATCHES_A_TURN, GETS_A_TURN = 48, 256


def get_many(plan: Plan) -> Iterator[Figure]:
    objects, shuffler = dataset(4 * KIB, OBJECTS), random.Random(0)
    with servers.origin() as origin, servers.warmget(origin, plan, cached=objects) as server:
        client, s3 = Client(server.url), boto_requests.client(server.url)

        def in_batches(batch: list[Object]) -> list[bytes]:
            return client.get_many([f"s3:/{item.path}" for item in batch])

        def singly(batch: list[Object]) -> list[bytes]:
            return [s3.get_object(Bucket=it.bucket, Key=it.key)["Body"].read() for it in batch]

        def turn(read: Callable[[list[Object]], list[bytes]], count: int) -> Turn:
            batches = [shuffler.sample(objects, BATCH) for _ in range(count)]
            with measuring(server, count * BATCH) as measured:
                answers = [read(batch) for batch in batches]
            for batch, bodies in zip(batches, answers, strict=True):
                for item, body in zip(batch, bodies, strict=True):
                    expect(item.path, body == b"".join(item.pieces(0, item.size)), True)
            return measured

        with servers.counting(origin) as served:
            in_batches(objects)
            singly(objects[:8])
            turns = interleave(
                plan,
                lambda: turn(in_batches, BATCHES_A_TURN),
                lambda: turn(singly, GETS_A_TURN // BATCH),
            )
        expect("GETs at the origin", served.gets, 0)
    ours, peer = (Series.of(each, lambda turn: turn.rate) for each in turns)
    name = f"warm 4 KiB into one thread, get_many of {BATCH}, objects/s"
    yield Figure(name, ours, "boto3 through warmget", peer, at_least_times(30))


CASES = {"get-many": get_many}
