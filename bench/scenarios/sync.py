"""A sync that finds nothing changed, beside merely listing the same objects with boto3."""

from collections.abc import Iterator
from functools import partial

from bench import boto_requests, jobs, servers
from bench.checks import expect
from bench.figures import Figure, Series, at_most_times
from bench.listings import folder
from bench.objects import ENDING_SIZE, Object, dataset
from bench.origin import Counters
from bench.processes import Server
from bench.rounds import Plan, Turn, interleave, measuring

SIZE = ENDING_SIZE  # no body is read, so the smallest will do


def unchanged(plan: Plan) -> Iterator[Figure]:
    count = 20_000 if plan.quick else 100_000
    objects = dataset(SIZE, count, folder(count))
    with (
        servers.origin(delay=0.02) as origin,
        servers.warmget(origin, plan, cached=objects) as warmget,
    ):
        turns = partial(_sync, origin, warmget, count), partial(_list, origin, objects)
        results = interleave(plan, *turns, most_rounds=2)
    ours, peer = (Series([turn.seconds for turn in turns]) for turns in results)
    name = f"Sync of {count:,} unchanged objects, origin 20 ms away, seconds"
    yield Figure(name, ours, "boto3 listing", peer, at_most_times(1.5))


def _sync(origin: Server, warmget: Server, count: int) -> Turn:
    with servers.counting(origin) as served, measuring(warmget, count) as turn:
        job = jobs.run(warmget, jobs.sync(SIZE, count))
    expect("objects found unchanged", job["skipped"], count)
    expect("origin traffic for a sync", served, Counters(lists=count // 1000))
    return turn


def _list(origin: Server, objects: list[Object]) -> Turn:
    paginator = boto_requests.client(origin.url).get_paginator("list_objects_v2")
    pages = paginator.paginate(Bucket=objects[0].bucket, Prefix=f"{folder(len(objects))}/")
    with measuring(origin, len(objects)) as turn:
        listed = sum(len(page["Contents"]) for page in pages)
    expect("objects that boto3 listed", listed, len(objects))
    return turn


CASES = {"unchanged": unchanged}
