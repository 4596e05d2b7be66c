"""What it costs to compare relayed listings with the cache, and the requests that it saves."""

import os
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from bench import client, listers, servers, wrk
from bench.checks import BenchError, expect
from bench.figures import NO_TARGET, Figure, Series, at_most_times, exactly
from bench.listings import PAGE_KEYS, folder
from bench.objects import ENDING_SIZE, MIB, Object, dataset
from bench.origin import Counters
from bench.processes import Server
from bench.rounds import Plan, Turn, interleave, measuring

SIZE = ENDING_SIZE  # a listing costs the same whatever its objects' size
BUCKET = Object(SIZE, "").bucket
DELAY = 0.02
# The load of the scenario `job_latency`: some 6,000 GETs a second.
CONNECTIONS, PAUSE_MILLISECONDS = 8, 1
SECONDS = 1.0


def cost(plan: Plan) -> Iterator[Figure]:
    count = 5000 if plan.quick else 100_000
    objects = dataset(SIZE, count, folder(count))
    name = f"{count:,} cached keys"
    with (
        servers.origin(delay=DELAY) as origin,
        servers.warmget(origin, plan, cached=objects) as warmget,
    ):
        before = _peak(warmget)
        _list(listers.lean, origin, warmget, count)
        after_one = _peak(warmget)
        # boto3 takes several times as long to parse a page as the origin takes to send it.
        for label, lister, rounds in (
            ("a lean client", listers.lean, None),
            ("boto3", listers.with_boto3, 2),
        ):
            turns = (partial(_list, lister, origin, each, count) for each in (warmget, origin))
            results = interleave(plan, *turns, most_rounds=rounds)
            ours, peer = (Series.of(each, lambda turn: turn.seconds) for each in results)
            title = f"Listing {name} with {label}, origin 20 ms away, seconds"
            yield Figure(title, ours, "direct", peer, at_most_times(1.15), by_round=True)

        # The first listing also fills SQLite's page cache, up to its cap.
        title, after_all = f"Peak resident after every listing of {name}, MiB", _peak(warmget)
        yield Figure(title, after_all, "before any", before, NO_TARGET)
        yield Figure(title, after_all, "after the first", after_one, at_most_times(1.1))

        busy, idle = _hits_beside_listings(plan, origin, warmget, objects)
        title = f"Warm hits during listings of {name}, p99, µs"
        yield Figure(title, busy, "idle", idle, at_most_times(3))


def epochs(plan: Plan) -> Iterator[Figure]:
    # The age must outlast a listing and the epoch that follows it.
    count, max_age = (2000, 4) if plan.quick else (10_000, 12)
    listed, unlisted = dataset(SIZE, count, folder(count)), dataset(SIZE, count)
    name = f"Epoch over {count:,} unchanged objects that lists first"
    with (
        servers.origin(delay=DELAY) as origin,
        servers.warmget(origin, plan, cached=listed + unlisted) as warmget,
    ):
        _list(listers.lean, origin, warmget, count)
        ours, peer = (Series([_epoch(origin, warmget, each)]) for each in (listed, unlisted))
        title = f"{name}, default settings, origin requests for its reads"
        yield Figure(title, ours, "no listing", peer, exactly(0))

        properties = {"versioning.validate_warm_get": True, "versioning.max_age": max_age}
        servers.call(warmget, "PATCH", f"/_/api/buckets/{BUCKET}/props", properties)
        time.sleep(max_age)
        pages = _list(listers.lean, origin, warmget, count).requests
        with_listing = pages + _epoch(origin, warmget, listed)
        without = _epoch(origin, warmget, unlisted)
        expect("origin requests once the age has lapsed, with no listing", without, count)
        title = f"{name}, max_age lapsed, origin requests"
        yield Figure(title, Series([with_listing]), "no listing", Series([without]), exactly(pages))


def _list(lister: listers.Lister, origin: Server, server: Server, count: int) -> Turn:
    """One whole listing. The turn's requests are its pages."""
    pages = lister(server, BUCKET, f"{folder(count)}/")
    with servers.counting(origin) as served, measuring(server, count // PAGE_KEYS) as turn:
        listed = sum(pages)
    expect(f"keys listed by {server.name}", listed, count)
    expect("origin traffic for a listing", served, Counters(lists=turn.requests))
    return turn


def _epoch(origin: Server, warmget: Server, objects: list[Object]) -> int:
    """Read each object once, and count the origin's requests."""
    with servers.counting(origin) as served:
        client.read(warmget, objects, connections=64)
    return served.gets + served.heads + served.lists


def _peak(warmget: Server) -> Series:
    return Series([warmget.peak_resident_bytes() / MIB])


def _hits_beside_listings(
    plan: Plan, origin: Server, warmget: Server, objects: list[Object]
) -> list[Series]:
    """The p99 of hits on some of the listed objects: during listings, and with none."""
    hot = objects[:: len(objects) // 500]
    client.read(warmget, hot, connections=32)
    _give_way_to_wrk(origin.pid)

    def keep_listing(stop: threading.Event) -> int:
        _give_way_to_wrk(threading.get_native_id())
        pages = 0
        while True:
            for _ in listers.lean(warmget, BUCKET, f"{folder(len(objects))}/"):
                if stop.is_set():
                    return pages
                pages += 1

    def busy_turn(load: wrk.Load) -> Turn:
        stop = threading.Event()
        with ThreadPoolExecutor(1) as pool:
            listing = pool.submit(keep_listing, stop)
            try:
                turn = load.run(SECONDS)
            finally:
                stop.set()
        # With few pages, the hits that they delay could all lie beyond the 99th percentile.
        if (pages := listing.result()) < SECONDS / DELAY / 4:
            raise BenchError(f"only {pages} pages were listed beside {SECONDS} s of hits")
        return turn

    with (
        wrk.load(warmget, hot, CONNECTIONS, PAUSE_MILLISECONDS) as load,
        servers.counting(origin) as served,
    ):
        results = interleave(plan, partial(busy_turn, load), partial(load.run, SECONDS))
    expect("origin GETs and HEADs during hits", (served.gets, served.heads), (0, 0))
    return [Series.of(turns, lambda turn: turn.p99 * 1e6) for turns in results]


def _give_way_to_wrk(task_id: int) -> None:
    """wrk shares a core with this task, and its wait for that core is not warmget's latency."""
    os.sched_setscheduler(task_id, os.SCHED_IDLE, os.sched_param(0))


CASES = {"cost": cost, "epochs": epochs}
