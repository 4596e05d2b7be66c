"""What a validated warm GET costs beyond the HEAD that it must send."""

from collections.abc import Iterator
from functools import partial
from statistics import median

from bench import client, servers
from bench.figures import Figure, Series, exactly, within
from bench.objects import KIB, Object, dataset, size_name
from bench.origin import Counters
from bench.processes import Server
from bench.rounds import Plan, Turn, interleave


def validated(plan: Plan, size: int, delay_ms: int) -> Iterator[Figure]:
    objects = dataset(size, 20 if plan.quick else 50)
    with servers.origin(delay=delay_ms / 1000) as origin, servers.warmget(origin, plan) as warmget:
        client.read(warmget, objects, connections=8)
        properties = f"/_/api/buckets/{objects[0].bucket}/props"
        servers.call(warmget, "PATCH", properties, {"versioning.validate_warm_get": True})
        client.compare(warmget, objects[0])
        take = partial(_counted_turn, origin, objects)
        results = interleave(plan, partial(take, warmget, "GET"), partial(take, origin, "HEAD"))

    name = f"Validated {size_name(size)}, origin {delay_ms} ms away"
    ours, peer = (Series.of([turn for turn, _ in each], _milliseconds) for each in results)
    yield Figure(f"{name}, median ms", ours, "HEAD alone", peer, within(1))
    for counter, label, target in (("heads", "HEADs", 1), ("body_bytes", "body bytes", 0)):
        # Over all rounds, since a median would hide a stray request.
        ours, peer = (
            Series([sum(getattr(served, counter) for _, served in each) / len(each) / len(objects)])
            for each in results
        )
        yield Figure(f"{name}, origin {label} a read", ours, "HEAD alone", peer, exactly(target))


def _counted_turn(
    origin: Server, objects: list[Object], server: Server, method: str
) -> tuple[Turn, Counters]:
    with servers.counting(origin) as served:
        turn = client.read(server, objects, connections=1, method=method)
    return turn, served


def _milliseconds(turn: Turn) -> float:
    return 1000 * median(turn.latencies)


CASES = {
    "near": partial(validated, size=128 * KIB, delay_ms=0),
    "far": partial(validated, size=4 * KIB, delay_ms=20),
}
