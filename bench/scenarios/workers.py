"""CPU for each hit with two workers, beside one. Both get the same one core."""

from collections.abc import Iterator

from bench import servers
from bench.checks import expect
from bench.figures import Figure, Series, at_most_times
from bench.objects import KIB, dataset
from bench.origin import Counters
from bench.rounds import Plan, Turn, interleave
from bench.scenarios.warm import warmed


def cpu(plan: Plan) -> Iterator[Figure]:
    objects = dataset(4 * KIB, 500 if plan.quick else 2000)
    with (
        servers.origin() as origin,
        servers.warmget(origin, plan, "--workers", "2") as two,
        servers.warmget(origin, plan) as one,
        warmed(two, objects) as our_turn,
        warmed(one, objects) as peer_turn,
        servers.counting(origin) as served,
    ):
        our_turn(), peer_turn()  # until each worker has met each object
        results = interleave(plan, our_turn, peer_turn)
    expect("origin traffic during warm reads", served, Counters())
    ours, peer = (Series.of(turns, _microseconds) for turns in results)
    name = "Warm 4 KiB, 2 workers, CPU µs a request"
    yield Figure(name, ours, "1 worker", peer, at_most_times(1.15))


def _microseconds(turn: Turn) -> float:
    return 1e6 * turn.server_cpu / turn.requests


CASES = {"cpu": cpu}
