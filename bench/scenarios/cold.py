"""Reads of objects that the cache has never seen."""

import random
import time
import uuid
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from bench import client, machine, servers, wrk
from bench.checks import BenchError, expect
from bench.figures import Figure, Series, at_least_times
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
    """Every turn has a new cache. The last is deleted, so its write-back cannot slow this one."""
    with servers.secure_origin() if secure else servers.origin() as origin:
        take = partial(_cold_turn, origin, size=LARGE, count=8 if plan.quick else 16, connections=4)

        def our_turn() -> Turn:
            with servers.warmget(origin, plan) as warmget:
                return take(warmget)

        def peer_turn() -> Turn:
            with servers.nginx(origin) as nginx:
                return take(nginx)

        results = interleave(plan, our_turn, peer_turn, most_rounds=3)
    ours, peer = (Series.of(each, lambda turn: _per_core(turn) * LARGE / MIB) for each in results)
    name = f"Cold 64 MiB{_OVER[secure]}, 4 connections, MiB/s of one core"
    yield Figure(name, ours, "nginx", peer, at_least_times(0.8))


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


def _cold_turn(origin: Server, server: Server, size: int, count: int, connections: int) -> Turn:
    # Untimed, so that the turn does not pay for credentials or connections to the origin.
    client.read(server, _unseen(size, connections), connections)
    objects = _unseen(size, count)
    machine.touch_page_cache(size * count)
    with servers.counting(origin) as served:
        turn = client.read(server, objects, connections)
    expect(f"origin bytes for cold reads from {server.name}", served.body_bytes, size * count)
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
    "distant": distant,
}
