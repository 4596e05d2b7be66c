"""Cold reads from an origin with a slow tail, and from one that is slow for all."""

import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from bench import client, servers
from bench.figures import NO_TARGET, Figure, Series, Target
from bench.objects import KIB, Object
from bench.origin import Tail
from bench.processes import Server
from bench.rounds import Plan, Turn

DELAY = 0.03
CONNECTIONS = 32
PEER = "no hedging"


def tail(plan: Plan) -> Iterator[Figure]:
    with servers.origin(DELAY, slow=Tail(0.02, 1)) as origin, _on_and_off(origin, plan) as pair:
        results = []
        for server in pair:
            _read(origin, server, 200)  # so that it knows the origin's usual wait
            results.append([_read(origin, server, 2000) for _ in range(1 if plan.quick else 3)])
    name = "Cold 4 KiB, 2% of answers 1 s late"
    turns = [[turn for turn, _ in each] for each in results]
    ours, peer = (Series.of(each, lambda t: t.p99 / median(t.latencies)) for each in turns)
    yield Figure(f"{name}, p99 over median", ours, PEER, peer, _at_most(5))
    ours, peer = (Series.of(each, lambda turn: turn.p99 * 1000) for each in turns)
    yield Figure(f"{name}, p99 in ms", ours, PEER, peer, NO_TARGET)
    ours, peer = (Series([extra for _, extra in each]) for each in results)
    yield Figure(f"{name}, % more requests", ours, PEER, peer, _at_most(6))


def slow_for_all(plan: Plan) -> Iterator[Figure]:
    """The worst case is slower than the first delay, so that every early read counts as late."""
    with servers.origin(1.2) as origin, _on_and_off(origin, plan) as pair:
        count = CONNECTIONS * (2 if plan.quick else 6)
        ours, peer = (Series([_read(origin, server, count)[1]]) for server in pair)
    name = "Cold 4 KiB, every answer 1.2 s late, % more requests"
    yield Figure(name, ours, PEER, peer, _at_most(15))


@contextmanager
def _on_and_off(origin: Server, plan: Plan) -> Iterator[tuple[Server, Server]]:
    with ExitStack() as stack:
        config = Path(stack.enter_context(TemporaryDirectory(prefix="bench-")), "warmget.toml")
        config.write_text("[origin]\nhedge_percent = 0\n")
        yield (
            stack.enter_context(servers.warmget(origin, plan)),
            stack.enter_context(servers.warmget(origin, plan, "--config", str(config))),
        )


def _read(origin: Server, server: Server, count: int) -> tuple[Turn, float]:
    """The turn, and by how many percent the origin's requests outnumber the reads."""
    objects = [Object(4 * KIB, uuid.uuid4().hex) for _ in range(count)]
    with servers.counting(origin) as served:
        turn = client.read(server, objects, CONNECTIONS)
    return turn, 100 * (served.gets + served.heads - count) / count


def _at_most(limit: float) -> Target:
    return Target(f"≤ {limit}", lambda ours, _: ours <= limit)


CASES = {"tail": tail, "slow": slow_for_all}
