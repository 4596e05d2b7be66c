"""GETs a second of cached objects and of ranges in them, beside other caches."""

import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

from bench import client, peers, servers, wrk
from bench.checks import expect
from bench.figures import NO_TARGET, Figure, Point, Series, at_least_times, at_most_times
from bench.listings import folder
from bench.objects import KIB, MIB, Object, Part, Readable, dataset, size_name
from bench.origin import Counters
from bench.plots import THROUGHPUT
from bench.processes import Server
from bench.rounds import Plan, Turn, interleave

CONNECTIONS = 32
RANGED_SIZE, RANGED_OBJECTS = 64 * MIB, 4

# For each size: how many to read among, the least ratio to nginx, and nginx's fastest settings.
SIZES = {
    4 * KIB: (2000, 1.2, "sendfile off;"),
    128 * KIB: (2000, 1.0, "tcp_nopush off;"),
    8 * MIB: (32, 1.0, "tcp_nopush on; sendfile_max_chunk 0;"),
}


def warm(plan: Plan, size: int, *, ranged: bool, repeated: bool = True) -> Iterator[Figure]:
    count, ratio, nginx_tuning = SIZES[size]
    count //= 4 if plan.quick else 1
    objects: Sequence[Object]
    reads: Sequence[Readable]
    if ranged:
        objects = dataset(RANGED_SIZE, RANGED_OBJECTS)
        starts = random.sample(range(RANGED_SIZE - size), count)
        reads = [Part(random.choice(objects), start, size) for start in starts]
    else:
        objects = reads = dataset(size, count, folder(count))
    with ExitStack() as stack:
        origin = stack.enter_context(servers.origin())
        starting = [servers.warmget(origin, plan), servers.nginx(origin, nginx_tuning)]
        if not ranged:
            starting += [peers.varnish(origin), peers.rclone(origin, objects[0])]
        contenders = [stack.enter_context(each) for each in starting]
        for server in contenders:
            client.read(server, objects, connections=4)
        turns = [stack.enter_context(warmed(server, reads, repeated)) for server in contenders]
        with servers.counting(origin) as served:
            results = interleave(plan, *turns[:2], short=True)
            slower = interleave(plan, turns[0], *turns[2:]) if turns[2:] else []
            for server in contenders:
                client.compare(server, random.choice(reads))
    expect("origin traffic during warm reads", served, Counters())

    name = f"Warm {size_name(size)}{' ranges' if ranged else ''}"
    name += "" if repeated else ", never repeated"
    ours, nginx, *rest = (Series.of(turns, lambda turn: turn.rate) for turns in results + slower)
    point = None if ranged else Point(THROUGHPUT, size / KIB, scale=size / MIB)
    yield Figure(
        f"{name}, GETs/s", ours, "nginx", nginx, at_least_times(ratio), point, by_round=True
    )
    for server, rates in zip(contenders[2:], rest[1:], strict=True):
        yield Figure(
            f"{name}, GETs/s", rest[0], server.name, rates, NO_TARGET, point, by_round=True
        )
    ours, nginx = (Series([turn.p99 * 1000 for turn in turns]) for turns in results)
    yield Figure(f"{name}, p99, ms", ours, "nginx", nginx, at_most_times(1.5), by_round=True)


@contextmanager
def warmed(
    server: Server, reads: Sequence[Readable], repeated: bool = True
) -> Iterator[Callable[[], Turn]]:
    """Fill the server's cache, and give the function that takes one turn against it."""
    # Many short turns, since the host's speed drifts from one second to the next.
    # At 128 KiB a new connection's window takes a while to open.
    seconds = 1.0 if 64 * KIB < reads[0].size < MIB else 0.5
    # Twice, because a server opens and checks a cached file on its first hit.
    for _ in range(2):
        client.read(server, reads, connections=4)
    if reads[0].size >= MIB:
        chosen = random.choices(reads, k=int(seconds * 3000 * MIB / reads[0].size))
        yield partial(client.read, server, chosen, CONNECTIONS)
    else:
        parts = [read for read in reads if isinstance(read, Part) and not repeated]
        with (
            wrk.wandering(server, parts, CONNECTIONS)
            if parts
            else wrk.load(server, reads, CONNECTIONS)
        ) as load:
            yield partial(load.run, seconds)


CASES = {
    f"{size_name(size).replace(' ', '')}{suffix}": partial(warm, size=size, ranged=bool(suffix))
    for suffix in ("", "-ranges")
    for size in SIZES
}
# warmget keeps short ranges that are read again in memory. This is what the others cost.
CASES["4KiB-new-ranges"] = partial(warm, size=4 * KIB, ranged=True, repeated=False)
