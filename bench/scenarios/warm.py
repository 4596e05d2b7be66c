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
# Where a process and its files happen to lie in memory moves its rate by several percent for as
# long as it lives. So the rounds beside nginx are spread over sittings, each with new servers.
SITTINGS, ROUNDS = 6, 8
RANGED_SIZE, RANGED_OBJECTS = 64 * MIB, 4

# For each size: how many to read among, the least ratio to nginx, and nginx's fastest settings.
SIZES = {
    4 * KIB: (2000, 1.0, "sendfile off;"),
    128 * KIB: (2000, 1.0, "tcp_nopush off;"),
    8 * MIB: (32, 1.0, "tcp_nopush on; sendfile_max_chunk 0;"),
}

# By peer: warmget's turns, and the peer's.
Sitting = dict[str, list[list[Turn]]]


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
    sittings = [
        _sit(plan, objects, reads, nginx_tuning, repeated, with_others=not (ranged or number))
        for number in range(1 if plan.quick else SITTINGS)
    ]
    name = f"Warm {size_name(size)}{' ranges' if ranged else ''}"
    name += "" if repeated else ", never repeated"
    point = None if ranged else Point(THROUGHPUT, size / KIB, scale=size / MIB)
    for peer in sittings[0]:
        results = _beside(peer, sittings)
        ours, theirs = (Series.of(turns, lambda turn: turn.rate) for turns in results)
        target = at_least_times(ratio) if peer == "nginx" and repeated else NO_TARGET
        yield Figure(f"{name}, GETs/s", ours, peer, theirs, target, point, by_round=True)
    ours, theirs = (Series([t.p99 * 1000 for t in turns]) for turns in _beside("nginx", sittings))
    yield Figure(f"{name}, p99, ms", ours, "nginx", theirs, at_most_times(1.5), by_round=True)


def _sit(
    plan: Plan,
    objects: Sequence[Object],
    reads: Sequence[Readable],
    nginx_tuning: str,
    repeated: bool,
    *,
    with_others: bool,
) -> Sitting:
    with ExitStack() as stack:
        origin = stack.enter_context(servers.origin())
        starting = [servers.warmget(origin, plan), servers.nginx(origin, nginx_tuning)]
        if with_others:
            starting += [peers.varnish(origin), peers.rclone(origin, objects[0])]
        contenders = [stack.enter_context(each) for each in starting]
        for server in contenders:
            client.read(server, objects, connections=4)
        turns = [stack.enter_context(warmed(server, reads, repeated)) for server in contenders]
        with servers.counting(origin) as served:
            sitting = {"nginx": interleave(plan, *turns[:2], short=True, most_rounds=ROUNDS)}
            if with_others:
                ours, *others = interleave(plan, turns[0], *turns[2:])
                for server, theirs in zip(contenders[2:], others, strict=True):
                    sitting[server.name] = [ours, theirs]
            for server in contenders:
                client.compare(server, random.choice(reads))
    expect("origin traffic during warm reads", served, Counters())
    return sitting


def _beside(peer: str, sittings: list[Sitting]) -> list[list[Turn]]:
    pairs = [sitting[peer] for sitting in sittings if peer in sitting]
    return [[turn for pair in pairs for turn in pair[side]] for side in (0, 1)]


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
