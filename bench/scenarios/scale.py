"""A million cached objects: the time to start, memory, and uniformly random hits beside nginx."""

import os
import random
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from bench import client, servers, wrk
from bench.checks import expect
from bench.figures import NO_TARGET, Figure, Series, below
from bench.objects import KIB, MIB, Object, dataset
from bench.origin import Counters
from bench.page_cache import page_in
from bench.processes import Server
from bench.rounds import Plan, interleave
from bench.seed import seed

SIZE = 2 * KIB
CONNECTIONS = 32
# No cache of open files can hold a million, and one that misses only costs.
NGINX_TUNING = "sendfile off; open_file_cache off;"


def scale(plan: Plan) -> Iterator[Figure]:
    objects = dataset(SIZE, 100_000 if plan.quick else 1_000_000)
    name = f"{len(objects):,} objects of 2 KiB"
    with (
        servers.origin() as origin,
        servers.nginx(origin, NGINX_TUNING) as nginx,
        TemporaryDirectory(prefix="bench-scale-") as full,
    ):
        with ThreadPoolExecutor(1) as pool:
            filling = pool.submit(fill, nginx, objects)
            seed(Path(full), servers.ROOMY_CACHE, origin, objects)
            filling.result()
        os.sync()
        starts = interleave(
            plan,
            partial(_start_seconds, origin, plan, objects[0], Path(full)),
            partial(_start_seconds, origin, plan, None, None),
        )
        yield Figure(f"{name}, seconds to a first answer", *_beside(starts, "empty"), below(2))
        with (
            servers.warmget(origin, plan, folder=Path(full)) as warmget,
            wrk.numbered(warmget, objects, CONNECTIONS) as ours,
            wrk.numbered(nginx, objects, CONNECTIONS) as theirs,
            servers.counting(origin) as served,
        ):
            at_start = warmget.peak_resident_bytes()
            page_in(warmget, nginx)
            for load in (theirs, ours):
                load.run(5)
            turns = partial(ours.run, 0.5), partial(theirs.run, 0.5)
            results = interleave(plan, *turns, short=True)
            for server in (warmget, nginx):
                client.compare(server, random.choice(objects))
            resident = [[warmget.peak_resident_bytes() / MIB], [at_start / MIB]]
        expect("origin traffic during warm reads", served, Counters())
        yield Figure(f"{name}, peak resident, MiB", *_beside(resident, "at the start"), below(300))
        rate, peer = (Series.of(turns, lambda turn: turn.rate) for turns in results)
        yield Figure(f"{name}, random GETs/s", rate, "nginx", peer, NO_TARGET, by_round=True)


def _beside(values: list[list[float]], peer_name: str) -> tuple[Series, str, Series]:
    return Series(values[0]), peer_name, Series(values[1])


def fill(server: Server, objects: list[Object]) -> None:
    done = 0
    while done < len(objects):
        with wrk.numbered(server, objects, CONNECTIONS, in_order_from=done) as load:
            done += load.run(5).requests - 32 * CONNECTIONS  # answers do not come quite in order


def _start_seconds(origin: Server, plan: Plan, cached: Object | None, folder: Path | None) -> float:
    start = time.perf_counter()
    with servers.warmget(origin, plan, folder=folder) as warmget:
        if cached:
            client.compare(warmget, cached)
        return time.perf_counter() - start


CASES = {"1M": scale}
