"""The 99th percentile of warm reads at a moderate load while a job runs, beside the same idle."""

import itertools
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from bench import client, jobs, machine, servers, wrk
from bench.checks import BenchError
from bench.figures import NO_TARGET, Figure, Series, at_most_times
from bench.listings import folder
from bench.objects import ENDING_SIZE, KIB, MIB, dataset
from bench.processes import kept_awake
from bench.rounds import Plan, Turn, interleave

# Some 6,000 GETs a second.
CONNECTIONS, PAUSE_MILLISECONDS = 8, 1
SECONDS = 2.0
# wrk prepares its requests first, and a job that sees no reads runs flat out.
JOB_DELAY_SECONDS = 0.2
SYNCED = 100_000


def beside_a_job(
    plan: Plan, name: str, requests: Callable[[], Iterator[jobs.Job]], seeded: int
) -> Iterator[Figure]:
    objects = dataset(4 * KIB, 500)
    cached = dataset(ENDING_SIZE, seeded, folder(seeded))
    with (
        kept_awake(),
        servers.origin(delay=0.02) as origin,
        servers.warmget(origin, plan, cached=cached) as warmget,
        wrk.load(warmget, objects, CONNECTIONS, PAUSE_MILLISECONDS) as load,
    ):
        # wrk shares a core with the origin, and its wait for that core is not warmget's latency.
        os.sched_setscheduler(origin.pid, os.SCHED_IDLE, os.sched_param(0))
        for _ in range(2):
            client.read(warmget, objects, connections=32)

        rates: list[float] = []
        coming = requests()

        def busy_turn() -> Turn:
            machine.touch_page_cache(256 * MIB)
            with ThreadPoolExecutor(1) as pool:
                reading = pool.submit(load.run, SECONDS)
                time.sleep(JOB_DELAY_SECONDS)
                with jobs.running(warmget, next(coming)) as job:
                    turn = reading.result()
            if not job["done"] + job["skipped"]:
                raise BenchError(f"the job made no headway: {job}")
            rates.append(job["selected"] / (job["ended_at"] - job["started_at"]))
            return turn

        results = interleave(plan, busy_turn, partial(load.run, SECONDS))
    busy, idle = (Series.of(turns, lambda turn: turn.p99 * 1e6) for turns in results)
    yield Figure(f"Warm 4 KiB during {name}, p99, µs", busy, "idle", idle, at_most_times(3))
    reads = Series([turn.rate for turn in results[0]])
    yield Figure(
        f"Pace of {name} beside readers, objects/s", Series(rates), "their reads", reads, NO_TARGET
    )


def _prefetches(size: int) -> Iterator[jobs.Job]:
    """Each is of another folder, so that none has cached objects to skip."""
    return (jobs.prefetch(size, count) for count in itertools.count(1_000_000))


def _syncs() -> Iterator[jobs.Job]:
    return itertools.repeat(jobs.sync(ENDING_SIZE, SYNCED))


CASES = {
    "prefetch": partial(
        beside_a_job, name="a prefetch", requests=partial(_prefetches, 128 * KIB), seeded=0
    ),
    "small-prefetch": partial(
        beside_a_job,
        name="a prefetch of 4 KiB objects",
        requests=partial(_prefetches, 4 * KIB),
        seeded=0,
    ),
    "sync": partial(beside_a_job, name="a sync", requests=_syncs, seeded=SYNCED),
}
