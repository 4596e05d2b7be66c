"""Hit rates of a cache too small for its dataset, beside the `lru` policy and nginx.

A hit rate is the share of the bytes read that the origin did not send. A cache's size is all that
it may take on disk, so its index comes out of its share.
"""

import itertools
import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from bench import client, servers
from bench.capped_nginx import capped_nginx
from bench.figures import NO_TARGET, Figure, Point, Series, at_least, at_least_times
from bench.objects import KIB, MIB, Object, Part, Readable, dataset
from bench.plots import HIT_RATE
from bench.processes import Server
from bench.rounds import Plan

Trace = Sequence[Readable]

SHARES = (25, 50, 75)
OF_THE_BOUND = 0.95
LRU = "warmget, lru"
SAMPLE, SAMPLES = 128 * KIB, 800
BLOCK = 64 * KIB  # smaller than the default, so that a small shard has many
NGINX_SECONDS = 12


def epochs(plan: Plan) -> Iterator[Figure]:
    traces = _shuffled(dataset(SAMPLE, SAMPLES), 3)
    for share in SHARES if plan.quick else sorted((10, *SHARES, 90)):
        rates = _compare(plan, SAMPLE * SAMPLES * share // 100, traces, LRU, "nginx")
        ours = Series(rates.pop("warmget")[1:])
        target = at_least(OF_THE_BOUND * share) if share in SHARES else NO_TARGET
        for peer, theirs in rates.items():
            name = f"Epochs of 128 KiB objects, cache {share}%, hit %"
            yield Figure(name, ours, peer, Series(theirs[1:]), target, Point(HIT_RATE, share))


def shards(plan: Plan) -> Iterator[Figure]:
    """Four shards are open at a time, and each is read in four ranges."""
    objects, step = dataset(MIB, 200), MIB // 4
    traces = [
        [
            Part(shard, start, step)
            for first in range(0, len(order), 4)
            for start in range(0, MIB, step)
            for shard in order[first : first + 4]
        ]
        for order in _shuffled(objects, 3)
    ]
    for share in (50,) if plan.quick else SHARES:
        rates = _compare(plan, MIB * len(objects) * share // 100, traces, LRU)
        ours, peer = (Series(each[1:]) for each in rates.values())
        name = f"Epochs of 16-block shards in interleaved ranges, cache {share}%, hit %"
        yield Figure(name, ours, LRU, peer, at_least(OF_THE_BOUND * share))


def switch(plan: Plan) -> Iterator[Figure]:
    traces = _shuffled(dataset(SAMPLE, SAMPLES, "old"), 2)
    traces += _shuffled(dataset(SAMPLE, SAMPLES, "new"), 4)
    rates = _compare(plan, SAMPLE * SAMPLES // 2, traces, LRU)
    for epoch in (2, 3, 4):
        ours, peer = (Series([each[1 + epoch]]) for each in rates.values())
        target = at_least(OF_THE_BOUND * 50) if epoch == 4 else NO_TARGET
        yield Figure(f"Epoch {epoch} of a new dataset, cache 50%, hit %", ours, LRU, peer, target)


def comeback(plan: Plan) -> Iterator[Figure]:
    first = _shuffled(dataset(SAMPLE, SAMPLES, "first"), 5)
    traces = [*first[:3], *_shuffled(dataset(SAMPLE, SAMPLES, "second"), 3), *first[3:]]
    rates = _compare(plan, SAMPLE * SAMPLES // 2, traces, LRU)
    ours, peer = (Series(each[-1:]) for each in rates.values())
    yield Figure(
        "Epoch 2 of a dataset that comes back, cache 50%, hit %", ours, LRU, peer, NO_TARGET
    )


def zipf(plan: Plan) -> Iterator[Figure]:
    trace = _drawn(dataset(SAMPLE, 2000), exponent=0.9, length=6000)
    yield _beside_lru(plan, "Zipf 0.9, cache 10%, hit %", trace)


def shifting(plan: Plan) -> Iterator[Figure]:
    sets = [dataset(SAMPLE, 180, prefix) for prefix in "abcab"]
    trace = [item for each in sets for item in _drawn(each, exponent=0, length=1200)]
    yield _beside_lru(plan, "Five shifts among three working sets, hit %", trace)


def _beside_lru(plan: Plan, name: str, trace: Trace) -> Figure:
    rates = _compare(plan, 200 * SAMPLE, [trace], LRU)
    return Figure(name, Series(rates["warmget"]), LRU, Series(rates[LRU]), at_least_times(1))


def _shuffled(objects: list[Object], count: int) -> list[list[Object]]:
    shuffler = random.Random(1)
    return [shuffler.sample(objects, len(objects)) for _ in range(count)]


def _drawn(objects: list[Object], exponent: float, length: int) -> list[Object]:
    weights = itertools.accumulate(rank**-exponent for rank in range(1, len(objects) + 1))
    return random.Random(1).choices(objects, cum_weights=list(weights), k=length)


def _compare(plan: Plan, size: int, traces: Sequence[Trace], *peers: str) -> dict[str, list[float]]:
    """Each contender's hit rate over each trace, from an empty cache."""
    rates = {}
    with servers.origin() as origin:
        for name in ("warmget", *peers):
            with _contender(name, origin, plan, size) as server:
                rates[name] = [_hit_rate(origin, server, trace) for trace in traces]
    return rates


@contextmanager
def _contender(name: str, origin: Server, plan: Plan, size: int) -> Iterator[Server]:
    if name == "nginx":
        with capped_nginx(origin, size, NGINX_SECONDS) as server:
            yield server
        return
    with TemporaryDirectory() as folder:
        config = Path(folder, "warmget.toml")
        policy = 'policy = "lru"' if name == LRU else ""
        config.write_text(f"[cache]\nblock_size = {BLOCK}\n{policy}\n")
        with servers.warmget(origin, plan, "--config", str(config), cache_size=size) as server:
            yield server


def _hit_rate(origin: Server, server: Server, trace: Trace) -> float:
    with servers.counting(origin) as served:
        client.read(server, trace, connections=1)  # so that each sees the same order
    return 100 * (1 - served.body_bytes / sum(item.size for item in trace))


CASES = {
    "epochs": epochs,
    "shards": shards,
    "switch": switch,
    "comeback": comeback,
    "zipf": zipf,
    "shifting": shifting,
}
