"""Small hits' 99th percentile while other clients read objects that are not in the page cache."""

import os
import random
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from threading import Event

from bench import client, servers, wrk
from bench.checks import BenchError
from bench.figures import NO_TARGET, Figure, Series, at_most_times
from bench.objects import KIB, MIB, Object, dataset, size_name
from bench.page_cache import drop_pages, page_in
from bench.processes import Server
from bench.rounds import Plan, Turn, interleave

LARGE = 16 * MIB
# Some 6,000 small GETs a second.
CONNECTIONS, PAUSE_MILLISECONDS = 8, 1


def disk(plan: Plan, size: int = LARGE, count: int = 16, readers: int = 2) -> Iterator[Figure]:
    hot, others = dataset(4 * KIB, 500), dataset(size, count)
    with ExitStack() as stack:
        origin = stack.enter_context(servers.origin())
        warmget = stack.enter_context(servers.warmget(origin, plan))
        nginx = stack.enter_context(servers.nginx(origin, "aio threads; aio_write on;"))
        take = {}
        for server in (warmget, nginx):
            for objects in (others, others[:16], hot, hot):
                client.read(server, objects, connections=4)
            load = stack.enter_context(wrk.load(server, hot, CONNECTIONS, PAUSE_MILLISECONDS))
            take[server] = partial(_turn, server, load, others, readers)
        os.sync()  # only clean pages can be dropped
        results = interleave(
            plan,
            partial(take[warmget], from_disk=True),
            partial(take[warmget], from_disk=False),
            partial(take[nginx], from_disk=True),
        )
    ours, in_memory, peer = (Series([turn.p99 * 1000 for turn in turns]) for turns in results)
    name = f"Warm 4 KiB beside {size_name(size)} reads from disk, p99, ms"
    yield Figure(name, ours, "the same from memory", in_memory, NO_TARGET)
    yield Figure(name, ours, "nginx, `aio threads`", peer, at_most_times(1.5))


def _turn(
    server: Server, load: wrk.Load, others: Sequence[Object], readers: int, *, from_disk: bool
) -> Turn:
    done = Event()
    is_large = others[0].size >= MIB

    def read_others() -> None:
        # The hot reads' client shares this core, and its wait is not the server's latency.
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
        while not done.is_set():
            if from_disk and is_large:  # the few large objects are read over and over
                drop_pages(server, least_size=others[0].size)
            client.read(server, random.sample(others, min(len(others), 200)), readers)

    if from_disk:
        drop_pages(server, least_size=others[0].size if is_large else 0)
    else:
        page_in(server)
    load.run(0.3)  # the hot objects are in memory either way
    before = server.disk_read_bytes()
    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(read_others)
        try:
            turn = load.run(1.0)
        finally:
            done.set()
        reading.result()
    if from_disk and server.disk_read_bytes() - before < 2 * MIB:
        raise BenchError(f"{server.name} read nothing from the disk: is TMPDIR in memory?")
    return turn


CASES = {
    "16MiB": disk,
    "2KiB": partial(disk, size=2 * KIB, count=30_000, readers=8),
}
