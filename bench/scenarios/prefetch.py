"""A prefetch of many small objects from a distant origin, beside s5cmd copying them to disk."""

import os
import random
import resource
from collections.abc import Iterator
from functools import partial
from sysconfig import get_path
from tempfile import TemporaryDirectory

from bench import client, jobs, machine, servers
from bench.checks import expect
from bench.figures import Figure, Series, at_least_times
from bench.listings import folder
from bench.objects import KIB, Object, dataset
from bench.processes import Server, running
from bench.rounds import Plan, Turn, interleave, measuring

SIZE = 128 * KIB
# The program itself: its launcher would take the signal to stop, and leave it running.
S5CMD = os.path.join(get_path("platlib"), "s5cmd", "bin", "s5cmd")
_TIMEOUT_SECONDS = 120


def prefetch(plan: Plan) -> Iterator[Figure]:
    count = 4000 if plan.quick else 20_000
    objects = dataset(SIZE, count, folder(count))
    with servers.origin(delay=0.02) as origin:
        turns = partial(_our_turn, plan, origin, objects), partial(_peer_turn, origin, objects)
        results = interleave(plan, *turns, most_rounds=2)
    ours, peer = (Series.of(turns, lambda turn: turn.rate) for turns in results)
    name = f"Prefetch {count:,} of 128 KiB, {jobs.WORKERS} at once, origin 20 ms away, objects/s"
    yield Figure(name, ours, "s5cmd", peer, at_least_times(0.8))


def _our_turn(plan: Plan, origin: Server, objects: list[Object]) -> Turn:
    count = len(objects)
    with servers.warmget(origin, plan) as warmget, servers.counting(origin) as served:
        machine.touch_page_cache(SIZE * count)
        with measuring(warmget, count) as turn:
            job = jobs.run(warmget, jobs.prefetch(SIZE, count))
        for item in random.sample(objects, 20):
            client.compare(warmget, item)
    expect("objects fetched, and GETs for them", (job["done"], served.gets), (count, count))
    return turn


def _peer_turn(origin: Server, objects: list[Object]) -> Turn:
    count = len(objects)
    command = [S5CMD, "--endpoint-url", origin.url]
    command += ["--log", "error", "--numworkers", str(jobs.WORKERS), "cp", "--concurrency", "1"]
    command += ["--source-region", "us-east-1", f"s3://{objects[0].bucket}/{folder(count)}/*"]
    with TemporaryDirectory(prefix="bench-s5cmd-") as target, servers.counting(origin) as served:
        machine.touch_page_cache(SIZE * count)
        before = _cpu_of_ended_children()
        with (
            measuring(origin, count) as turn,
            running([*command, f"{target}/"], machine.SERVER_CORE) as process,
        ):
            expect("s5cmd's exit status", process.wait(_TIMEOUT_SECONDS), 0)
        turn.server_cpu = _cpu_of_ended_children() - before
        expect("files that s5cmd wrote", len(os.listdir(target)), count)
    expect("origin bytes for s5cmd", served.body_bytes, SIZE * count)
    return turn


def _cpu_of_ended_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


CASES = {"128KiB": prefetch}
