"""Reads of objects that the cache has never seen."""

import random
import uuid
from collections.abc import Iterator
from functools import partial

from bench import client, machine, servers
from bench.checks import expect
from bench.figures import Figure, Series, at_least_times
from bench.objects import KIB, MIB, Object, dataset
from bench.processes import Server
from bench.rounds import Plan, Turn, interleave

LARGE = 64 * MIB


def large(plan: Plan) -> Iterator[Figure]:
    """Every turn has a new cache. The last is deleted, so its write-back cannot slow this one."""
    with servers.origin() as origin:
        take = partial(_cold_turn, origin, size=LARGE, count=8 if plan.quick else 16, connections=4)

        def our_turn() -> Turn:
            with servers.warmget(origin, plan) as warmget:
                return take(warmget)

        def peer_turn() -> Turn:
            with servers.nginx(origin) as nginx:
                return take(nginx)

        results = interleave(plan, our_turn, peer_turn)
    ours, peer = (Series.of(turns, lambda turn: turn.rate * LARGE / MIB) for turns in results)
    yield Figure("Cold 64 MiB, 4 connections, MiB/s", ours, "nginx", peer, at_least_times(0.7))


def distant(plan: Plan) -> Iterator[Figure]:
    with servers.origin(delay=0.02) as origin, servers.warmget(origin, plan) as warmget:
        count = 640 if plan.quick else 1600
        take = partial(_cold_turn, origin, size=128 * KIB, count=count, connections=32)
        results = interleave(plan, partial(take, warmget), partial(take, origin))
    ours, peer = (Series.of(turns, lambda turn: turn.rate) for turns in results)
    name = "Cold 128 KiB, 32 connections, origin 20 ms away, GETs/s"
    yield Figure(name, ours, origin.name, peer, at_least_times(0.9))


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


CASES = {"64MiB": large, "128KiB": distant}
