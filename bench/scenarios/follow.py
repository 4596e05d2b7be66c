"""Shuffled epochs with `prefetch --follow`, beside reading straight from the origin."""

import json
import random
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from http.client import HTTPConnection

from bench import client, jobs, servers
from bench.checks import expect
from bench.figures import NO_TARGET, Figure, Series, at_least_times, at_most_times
from bench.objects import GIB, KIB, MIB, Object, dataset
from bench.processes import Server
from bench.rounds import Plan

SIZE, READERS, WORK_SECONDS, DELAY = 64 * KIB, 8, 0.005, 0.03
DIRECT_READS = 800
EPOCHS = 5  # the policy judges by an object's last two visits, so it settles only in the fourth
LONG_ORDER, SHORT_ORDER = 100_000_000, 1_000_000


def epochs(plan: Plan, share: float) -> Iterator[Figure]:
    objects = dataset(SIZE, 4000 if plan.quick else 8000)
    whole = SIZE * len(objects)
    with (
        servers.origin(DELAY) as origin,
        servers.warmget(origin, plan, cache_size=int(whole * share)) as warmget,
    ):
        direct = Series(
            [client.read(origin, objects[:DIRECT_READS], READERS, rest=WORK_SECONDS).rate]
        )
        for epoch in range(1, EPOCHS + 1):
            random.Random(epoch).shuffle(objects)
            with servers.counting(origin) as served:
                job = _start(warmget, keys=[each.key for each in objects])
                turn = client.read(warmget, objects, READERS, rest=WORK_SECONDS)
                job = json.loads(servers.call(warmget, "GET", f"{jobs.PATH}/{job['id']}?wait=20"))
            expect(f"the state of {job}", job["state"], "finished")
            name = f"Following, cache {share:.0%}, epoch {epoch}"
            rate = Series([turn.rate], [turn])
            yield Figure(f"{name}, objects/s", rate, "direct", direct, at_least_times(4))
            later = at_most_times(0.6) if share >= 0.5 else NO_TARGET
            sent, target = (
                Series([served.body_bytes / MIB]),
                later if epoch > 1 else at_most_times(1.03),
            )
            yield Figure(f"{name}, origin MiB", sent, "dataset", Series([whole / MIB]), target)


def memory(plan: Plan, *, uploaded: bool = False) -> Iterator[Figure]:
    """The readers resume a hundredth of the way in, so the job walks that much of its order."""
    order = "an uploaded list" if uploaded else "a template"
    name = f"Peak resident, following {order} of {LONG_ORDER:,} keys, one run, MiB"
    long, short = (_peak(plan, count, uploaded=uploaded) for count in (LONG_ORDER, SHORT_ORDER))
    yield Figure(name, long, f"{SHORT_ORDER:,} keys", short, at_most_times(1.05))


def _peak(plan: Plan, count: int, *, uploaded: bool) -> Series:
    def read(start: int, stop: int) -> None:
        objects: Sequence[Object] = [Object(SIZE, f"{each:08}") for each in range(start, stop)]
        client.read(warmget, objects, READERS, rest=WORK_SECONDS)

    def wait_for_place(place: int) -> None:
        deadline, path = time.monotonic() + 30, f"{jobs.PATH}/{job['id']}?wait=0.1"
        while json.loads(servers.call(warmget, "GET", path))["follow"]["place"] < place:
            expect("the job keeping up with its readers", time.monotonic() < deadline, True)

    with (
        servers.origin(DELAY) as origin,
        servers.warmget(origin, plan, cache_size=8 * GIB) as warmget,
    ):
        if uploaded:
            job = _start(warmget, key_list=_upload(warmget, count), window=8 * MIB)
        else:
            job = _start(warmget, template=f"{{00000000..{count - 1}}}", window=8 * MIB)
        start = count // 100
        read(start, start + 32)
        wait_for_place(start + 32)
        read(start + 32, start + 4000)
        wait_for_place(start + 4000)
        return Series([warmget.peak_resident_bytes() / MIB])


def _upload(server: Server, count: int) -> str:
    """The id of a list of the keys from 00000000 on. `count` is a multiple of 10,000."""
    block = "".join(f'"....{low:04}"\n' for low in range(10_000)).encode()
    body = (block.replace(b"....", b"%04d" % high) for high in range(count // 10_000))
    with closing(HTTPConnection("127.0.0.1", server.port, timeout=30)) as connection:
        connection.request("POST", "/_/api/key-lists", body)
        stored = json.load(connection.getresponse())
    expect(f"the count of {stored}", stored.get("count"), count)
    return str(stored["id"])


def _start(server: Server, **order: object) -> jobs.Job:
    request = {"kind": "prefetch", "bucket": Object(SIZE, "").bucket, "follow": True, **order}
    job: jobs.Job = json.loads(servers.call(server, "POST", jobs.PATH, request))
    return job


CASES = {
    "half": partial(epochs, share=0.5),
    "tenth": partial(epochs, share=0.1),
    "memory": memory,
    "memory-list": partial(memory, uploaded=True),
}
