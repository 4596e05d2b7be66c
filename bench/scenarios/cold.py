"""Reads of objects that the cache has never seen."""

import random
import time
import uuid
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from bench import client, machine, servers, wrk
from bench.checks import BenchError, expect
from bench.figures import NO_TARGET, Figure, Series, at_least_times
from bench.objects import KIB, MIB, Object, dataset, size_name
from bench.processes import Server
from bench.rounds import Plan, Turn, interleave

LARGE = 64 * MIB
_OVER = {False: "", True: " over HTTPS"}


def small(plan: Plan, *, size: int, secure: bool) -> Iterator[Figure]:
    """Rates are for a second of the server's CPU, since the origin shares the load's core."""
    with servers.secure_origin() if secure else servers.origin() as origin:

        def our_turn() -> Turn:
            with servers.warmget(origin, plan) as warmget:
                return _small_turn(origin, warmget, size)

        def peer_turn() -> Turn:
            with servers.nginx(origin) as nginx:
                return _small_turn(origin, nginx, size)

        results = interleave(plan, our_turn, peer_turn, most_rounds=3)
    ours, peer = (Series.of(turns, _per_core) for turns in results)
    name = f"Cold {size_name(size)}{_OVER[secure]}, 64 connections, GETs/s of one core"
    yield Figure(name, ours, "nginx", peer, at_least_times(0.8))


def large(plan: Plan, *, secure: bool) -> Iterator[Figure]:
    with servers.secure_origin() if secure else servers.origin() as origin:
        ours, peer = _large_rates(plan, origin)
    name = f"Cold 64 MiB{_OVER[secure]}, 4 connections, MiB/s of one core"
    yield Figure(name, ours, "nginx", peer, at_least_times(0.8))


def split(plan: Plan) -> Iterator[Figure]:
    """At the speed that S3 gives a connection, warmget splits each download into ranges.

    The first connection runs a little past its range before it is closed.
    """
    with servers.origin(delay=0.02, bandwidth=80_000_000) as origin:
        ours, peer = _large_rates(plan, origin, excess=0.03)
    name = "Cold 64 MiB at 80 MB/s a connection, 4 connections, MiB/s of one core"
    yield Figure(name, ours, "nginx", peer, NO_TARGET)


def _large_rates(plan: Plan, origin: Server, excess: float = 0) -> list[Series]:
    """Every turn has a new cache. The last is deleted, so its write-back cannot slow this one."""
    count = 8 if plan.quick else 16
    take = partial(_cold_turn, origin, size=LARGE, count=count, connections=4, excess=excess)

    def our_turn() -> Turn:
        with servers.warmget(origin, plan) as warmget:
            return take(warmget)

    def peer_turn() -> Turn:
        with servers.nginx(origin) as nginx:
            return take(nginx)

    results = interleave(plan, our_turn, peer_turn)
    return [Series.of(each, lambda turn: _per_core(turn) * LARGE / MIB) for each in results]


def distant(plan: Plan) -> Iterator[Figure]:
    with servers.origin(delay=0.02) as origin, servers.warmget(origin, plan) as warmget:
        count = 640 if plan.quick else 1600
        take = partial(_cold_turn, origin, size=128 * KIB, count=count, connections=32)
        results = interleave(plan, partial(take, warmget), partial(take, origin))
    ours, peer = (Series.of(turns, lambda turn: turn.rate) for turns in results)
    name = "Cold 128 KiB, 32 connections, origin 20 ms away, GETs/s"
    yield Figure(name, ours, origin.name, peer, at_least_times(0.9))


def _per_core(turn: Turn) -> float:
    return turn.requests / turn.server_cpu


def _small_turn(origin: Server, server: Server, size: int) -> Turn:
    client.read(server, _unseen(size, 256), 64)
    machine.touch_page_cache(min(size * 10_000, 512 * MIB))
    objects = _unseen(size, 64)
    with wrk.load(server, objects[:1], 64) as load, servers.counting(origin) as served:
        turn = replace(load, numbering=[10**7, 0]).run(1.5)
        time.sleep(0.3)  # for the reads that wrk left unfinished
    if served.gets < turn.requests:
        raise BenchError(f"{server.name} answered reads that were to be cold from its cache")
    with servers.counting(origin) as served:
        client.compare(server, random.choice(objects))
    expect(f"origin GETs for an object that {server.name} has just read", served.gets, 0)
    return turn


def _cold_turn(
    origin: Server, server: Server, size: int, count: int, connections: int, excess: float = 0
) -> Turn:
    """`excess` is the share by which the origin's bytes may exceed the objects'."""
    # Untimed, so that the turn does not pay for credentials or connections to the origin.
    client.read(server, _unseen(size, connections), connections)
    objects = _unseen(size, count)
    machine.touch_page_cache(size * count)
    with servers.counting(origin) as served:
        turn = client.read(server, objects, connections)
    if not 0 <= served.body_bytes - size * count <= excess * size * count:
        raise BenchError(f"{server.name} fetched {served.body_bytes} bytes for {size * count}")
    with servers.counting(origin) as served:
        client.compare(server, random.choice(objects))
    if server is not origin:
        expect(f"origin GETs for an object that {server.name} has just read", served.gets, 0)
    return turn


def _unseen(size: int, count: int) -> list[Object]:
    return dataset(size, count, prefix=uuid.uuid4().hex)


CASES = {
    "4KiB": partial(small, size=4 * KIB, secure=False),
    "128KiB": partial(small, size=128 * KIB, secure=False),
    "64MiB": partial(large, secure=False),
    "4KiB-https": partial(small, size=4 * KIB, secure=True),
    "128KiB-https": partial(small, size=128 * KIB, secure=True),
    "64MiB-https": partial(large, secure=True),
    "64MiB-split": split,
    "distant": distant,
}
