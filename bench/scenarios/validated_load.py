"""Validated reads from many clients: of one key, and of distinct keys."""

import sys
from collections.abc import Iterator
from functools import partial
from tempfile import NamedTemporaryFile

from bench import client, servers, wrk
from bench.checks import BenchError, expect
from bench.figures import Figure, Series, at_least_times, at_most_times
from bench.machine import SERVER_CORE
from bench.objects import KIB, Object, dataset
from bench.processes import Server, running
from bench.rounds import Plan, Turn, interleave

READERS = 64
DELAY = 0.02
SECONDS = 1.0


def one_key(plan: Plan, workers: int) -> Iterator[Figure]:
    """A lone client that sends HEAD after HEAD shows how many round trips a second holds."""
    objects = dataset(4 * KIB, 1)
    with (
        servers.origin(DELAY) as origin,
        servers.warmget(origin, plan, "--workers", str(workers)) as warmget,
        wrk.load(warmget, objects, READERS) as load,
    ):
        _validate(warmget, objects)

        def our_turn() -> float:
            with servers.counting(origin) as served:
                turn = load.run(SECONDS)
            expect("origin GETs for an unchanged object", served.gets, 0)
            if turn.requests < READERS * SECONDS / DELAY / 4:
                raise BenchError(f"readers were starved: {turn.requests} reads in all")
            return served.heads / turn.seconds

        results = interleave(
            plan, our_turn, lambda: client.read(origin, objects * 20, 1, "HEAD").rate
        )
    ours, peer = map(Series, results)
    name = f"Validated, {READERS} readers of one key, workers: {workers}, origin HEADs/s"
    yield Figure(name, ours, "round trips/s", peer, at_most_times(2))


def distinct_keys(plan: Plan) -> Iterator[Figure]:
    objects = dataset(4 * KIB, 4000)
    with (
        servers.origin() as origin,
        servers.warmget(origin, plan) as warmget,
        wrk.load(warmget, objects, READERS) as load,
    ):
        _validate(warmget, objects)
        load.run(2 * SECONDS)  # opens the connections to the origin, and reads each file once
        turns: list[Turn] = []

        def our_turn() -> float:
            with servers.counting(origin) as served:
                turns.append(turn := load.run(SECONDS))
            if served.gets or served.heads < 0.95 * turn.requests:
                raise BenchError(f"{turn.requests} validated reads cost the origin {served}")
            return turn.rate

        ours, peer = interleave(plan, our_turn, partial(_head_loop, origin, objects))
    name = f"Validated 4 KiB, {READERS} readers of distinct keys, requests/s"
    yield Figure(name, Series(ours, turns), "aiobotocore HEADs", Series(peer), at_least_times(4))


def _validate(warmget: Server, objects: list[Object]) -> None:
    client.read(warmget, objects, connections=8)
    properties = f"/_/api/buckets/{objects[0].bucket}/props"
    servers.call(warmget, "PATCH", properties, {"versioning.validate_warm_get": True})


def _head_loop(origin: Server, objects: list[Object]) -> float:
    arguments = (origin.url, objects[0].size, len(objects), READERS, SECONDS)
    with NamedTemporaryFile() as result:
        command = [sys.executable, "-m", "bench.head_loop", *map(str, arguments), result.name]
        with running(command, SERVER_CORE) as process:
            expect("the status of the aiobotocore loop", process.wait(60), 0)
        return float(result.read())


CASES = {
    "one-key": partial(one_key, workers=1),
    "one-key-4-workers": partial(one_key, workers=4),
    "distinct": distinct_keys,
}
