"""Small hits' 99th percentile while other clients read objects that are not in the page cache."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from threading import Event

from bench import client, servers, wrk
from bench.checks import BenchError
from bench.figures import NO_TARGET, Figure, Series, at_most_times
from bench.objects import KIB, MIB, Object, dataset
from bench.processes import Server
from bench.rounds import Plan, Turn, interleave

LARGE = 16 * MIB
# Some 6,000 small GETs a second.
CONNECTIONS, PAUSE_MILLISECONDS = 8, 1


def disk(plan: Plan) -> Iterator[Figure]:
    small, large = dataset(4 * KIB, 500), dataset(LARGE, 16)
    with ExitStack() as stack:
        origin = stack.enter_context(servers.origin())
        warmget = stack.enter_context(servers.warmget(origin, plan))
        nginx = stack.enter_context(servers.nginx(origin, "aio threads; aio_write on;"))
        take = {}
        for server in (warmget, nginx):
            for _ in range(2):
                client.read(server, [*small, *large], connections=4)
            load = stack.enter_context(wrk.load(server, small, CONNECTIONS, PAUSE_MILLISECONDS))
            take[server] = partial(_turn, server, load, large)
        os.sync()  # only clean pages can be dropped
        results = interleave(
            plan,
            partial(take[warmget], from_disk=True),
            partial(take[warmget], from_disk=False),
            partial(take[nginx], from_disk=True),
        )
    ours, in_memory, peer = (Series([turn.p99 * 1000 for turn in turns]) for turns in results)
    name = "Warm 4 KiB beside 16 MiB reads from disk, p99, ms"
    yield Figure(name, ours, "the same from memory", in_memory, NO_TARGET)
    yield Figure(name, ours, "nginx, `aio threads`", peer, at_most_times(1.5))


def _turn(server: Server, load: wrk.Load, large: Sequence[Object], *, from_disk: bool) -> Turn:
    done = Event()

    def read_large() -> None:
        # The small reads' client shares this core, and its wait is not the server's latency.
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
        while not done.is_set():
            if from_disk:
                _drop_pages(server)
            client.read(server, large, connections=2)

    before = server.disk_read_bytes()
    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(read_large)
        try:
            turn = load.run(1.0)
        finally:
            done.set()
        reading.result()
    if from_disk and server.disk_read_bytes() - before < LARGE:
        raise BenchError(f"{server.name} read nothing from the disk: is TMPDIR in memory?")
    return turn


def _drop_pages(server: Server) -> None:
    assert server.folder is not None
    for path in server.folder.rglob("*"):
        if path.is_file() and path.stat().st_size >= LARGE:
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


CASES = {"16MiB": disk}
