"""GETs a second of cached objects, beside nginx."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from bench import client, servers, wrk
from bench.checks import expect
from bench.figures import Figure, Series, at_least_times
from bench.objects import KIB, MIB, Object, dataset, size_name
from bench.origin import Counters
from bench.processes import Server
from bench.rounds import Plan, Turn, interleave

CONNECTIONS = 32


def warm(plan: Plan, size: int, count: int, nginx_tuning: str) -> Iterator[Figure]:
    objects = dataset(size, count // 4 if plan.quick else count)
    with (
        servers.origin() as origin,
        servers.warmget(origin, plan) as warmget,
        servers.nginx(origin, nginx_tuning) as nginx,
        warmed(warmget, objects, plan) as our_turn,
        warmed(nginx, objects, plan) as peer_turn,
        servers.counting(origin) as served,
    ):
        results = interleave(plan, our_turn, peer_turn)
        for server in (warmget, nginx):
            client.compare(server, random.choice(objects))
    expect("origin traffic during warm reads", served, Counters())
    ours, peer = (Series.of(turns, lambda turn: turn.rate) for turns in results)
    yield Figure(f"Warm {size_name(size)}, GETs/s", ours, nginx.name, peer, at_least_times(0.8))


@contextmanager
def warmed(server: Server, objects: list[Object], plan: Plan) -> Iterator[Callable[[], Turn]]:
    """Fill the server's cache, and give the function that takes one turn against it."""
    seconds = 0.4 if plan.quick else 1
    # Twice, because a server opens and checks a cached file on its first hit.
    for _ in range(2):
        client.read(server, objects, connections=4)
    if objects[0].size >= MIB:
        reads = random.choices(objects, k=int(seconds * 4000 * MIB / objects[0].size))
        yield partial(client.read, server, reads, CONNECTIONS)
    else:
        with wrk.load(server, objects, CONNECTIONS) as load:
            yield partial(load.run, seconds)


# Each size gives nginx the settings that were measured to be its fastest.
CASES = {
    "4KiB": partial(warm, size=4 * KIB, count=2000, nginx_tuning="tcp_nopush on;"),
    "128KiB": partial(warm, size=128 * KIB, count=2000, nginx_tuning="tcp_nopush off;"),
    "8MiB": partial(
        warm, size=8 * MIB, count=32, nginx_tuning="tcp_nopush on; sendfile_max_chunk 0;"
    ),
}
