"""One client's cold reads from an origin that limits each connection, as S3 does."""

import uuid
from collections.abc import Iterator
from functools import partial

from bench import client, machine, servers
from bench.figures import Figure, Series, at_least_times, at_most_times
from bench.objects import MIB, Object, size_name
from bench.processes import Server
from bench.rounds import Plan, Turn, interleave

BANDWIDTH = 25_000_000
DELAY = 0.02


def throttled(plan: Plan, size: int, *, stored: bool) -> Iterator[Figure]:
    cache_size = servers.ROOMY_CACHE if stored else size // 2
    with (
        servers.origin(DELAY, BANDWIDTH) as origin,
        servers.warmget(origin, plan, cache_size=cache_size) as warmget,
    ):
        client.compare(warmget, _unseen(size))
        take = partial(_turn, origin, size)
        results = interleave(plan, partial(take, warmget), partial(take, origin), most_rounds=3)
    name = f"Cold {size_name(size)}{'' if stored else ', not stored'}, 25 MB/s a connection"
    ours, peer = (
        Series.of([turn for turn, _ in each], lambda turn: turn.rate * size / 1e6)
        for each in results
    )
    yield Figure(f"{name}, MB/s", ours, origin.name, peer, at_least_times(5))
    ours, peer = (Series([fetched / MIB for _, fetched in each]) for each in results)
    yield Figure(f"{name}, origin MiB", ours, origin.name, peer, at_most_times(1.02))


def _turn(origin: Server, size: int, server: Server) -> tuple[Turn, int]:
    machine.touch_page_cache(size)
    with servers.counting(origin) as served:
        turn = client.read(server, [_unseen(size)], connections=1)
    return turn, served.body_bytes


def _unseen(size: int) -> Object:
    return Object(size, uuid.uuid4().hex)


CASES = {
    "64MiB": partial(throttled, size=64 * MIB, stored=True),
    "256MiB": partial(throttled, size=256 * MIB, stored=True),
    "unstored": partial(throttled, size=64 * MIB, stored=False),
}
