"""Whether work on many entries holds up a small PUT, and whether an object's size costs a range."""

import http.client
import itertools
import os
import re
import shutil
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

from bench import client, jobs, servers
from bench.checks import BenchError, expect
from bench.figures import NO_TARGET, Figure, Series, at_most_times
from bench.objects import GIB, KIB, MIB, Object, Part, dataset
from bench.processes import Server
from bench.rounds import Plan, interleave
from bench.seed import seed
from proxy.store.model.schema import log_budget

SIZE = 2 * KIB
BUCKET = Object(SIZE, "").bucket
# PUTs are sent this many times as far apart as an idle one takes, so that they form no queue.
SPACING = 3
# The origin also answers the PUTs, so the large GET must not take all of its time.
BANDWIDTH = 100 * MIB
PATIENCE = 120


class Puts(NamedTuple):
    milliseconds: list[float]  # sorted
    peak_log_bytes: int

    @property
    def p99(self) -> Series:
        return Series([self.milliseconds[len(self.milliseconds) * 99 // 100]])

    @property
    def longest(self) -> Series:
        return Series([self.milliseconds[-1]])


def stalls(plan: Plan) -> Iterator[Figure]:
    count, seconds = (10_000, 1) if plan.quick else (200_000, 8)
    with (
        servers.origin(bandwidth=BANDWIDTH) as origin,
        TemporaryDirectory(prefix="bench-store-") as scratch,
    ):
        seeded = Path(scratch, "seeded")
        seed(seeded, servers.ROOMY_CACHE, origin, dataset(SIZE, count))
        # A few per cent are left free, of which the log's budget takes most.
        size = _disk_use(seeded) * 107 // 100
        # The default policy could refuse the large object, and then nothing would be evicted.
        config = Path(scratch, "warmget.toml")
        config.write_text('[cache]\npolicy = "lru"\n')
        flag = f"--config={config}"

        def beside(title: str, work: Callable[[Server], None]) -> Iterator[Figure]:
            with (
                _copy_of(seeded) as folder,
                servers.warmget(origin, plan, flag, cache_size=size, folder=folder) as at,
            ):
                if (found := _entries(at)) < 0.98 * count:
                    raise BenchError(f"only {found} of {count} seeded entries are cached")
                interval = SPACING * _seconds_of_a_put(at)
                idle = _puts_during(at, interval, partial(time.sleep, seconds))
                busy = _puts_during(at, interval, partial(work, at))
            title = f"{title}, {count:,} entries"
            puts = f"{title}, {len(busy.milliseconds):,} small PUTs"
            yield Figure(f"{puts}, p99, ms", busy.p99, "idle", idle.p99, at_most_times(5))
            yield Figure(f"{puts}, longest, ms", busy.longest, "idle", idle.longest, NO_TARGET)
            peak, budget = (Series([n / MIB]) for n in (busy.peak_log_bytes, log_budget(size)))
            yield Figure(f"{title}, peak log, MiB", peak, "budget", budget, at_most_times(1))

        yield from beside("Eviction by a large GET", partial(_read_large, size=size // 2))
        yield from beside("Re-pointing a name", partial(_keep_repointing, seconds=seconds))
        yield from beside("An evict job", _evict_bucket)
        yield from beside("A write to the whole bucket", _delete_bucket)


def ranges(plan: Plan) -> Iterator[Figure]:
    """Each range is the first that is read of its object."""
    numbers = itertools.count()
    with servers.origin() as origin, servers.warmget(origin, plan) as warmget:

        def turn(size: int) -> float:
            wholes = [Object(size, f"shard-{next(numbers)}") for _ in range(20)]
            parts = [Part(whole, size // 2, MIB) for whole in wholes]
            before = _entries(warmget)
            latencies = client.read(warmget, parts, connections=1).latencies
            expect("entries made by cold ranges", _entries(warmget) - before, len(parts))
            return median(latencies) * 1000

        ours, peer = map(Series, interleave(plan, partial(turn, 1024 * GIB), partial(turn, GIB)))
    title = "A cold 1 MiB range of a 1 TiB object, ms"
    yield Figure(title, ours, "of 1 GiB", peer, at_most_times(1.5))


def _read_large(warmget: Server, size: int) -> None:
    before = _entries(warmget)
    client.read(warmget, [Object(size, "large")], connections=1)
    if (after := _entries(warmget)) > 0.75 * before:
        raise BenchError(f"a GET of half the cache's size left {after} of {before} entries")


def _keep_repointing(warmget: Server, seconds: float) -> None:
    """One re-pointing is too short to meet many PUTs."""
    end, backends = time.monotonic() + seconds, itertools.cycle(["s3://abc", "s3://xyz"])
    while time.monotonic() < end:
        properties = {"backend_bck": next(backends)}
        servers.call(warmget, "PATCH", f"/_/api/buckets/{BUCKET}/props", properties)
        time.sleep(0.05)


def _evict_bucket(warmget: Server) -> None:
    jobs.run(warmget, {"kind": "evict", "bucket": BUCKET})
    expect("entries after an evict job", _entries(warmget), 0)


def _delete_bucket(warmget: Server) -> None:
    with closing(_connect(warmget)) as connection:
        connection.request("DELETE", f"/{BUCKET}")
        expect("the status of a DeleteBucket", connection.getresponse().status, 204)
    expect("entries after a DeleteBucket", _entries(warmget), 0)


def _put(connection: http.client.HTTPConnection, number: int) -> None:
    connection.request("PUT", f"/unrelated/key-{number}", b"small")
    response = connection.getresponse()
    expect("the answer to a PUT", (response.status, response.read()), (200, b""))


def _seconds_of_a_put(warmget: Server) -> float:
    seconds = []
    with closing(_connect(warmget)) as connection:
        for number in range(100):
            start = time.perf_counter()
            _put(connection, number)
            seconds.append(time.perf_counter() - start)
    return median(seconds)


def _puts_during(warmget: Server, interval: float, work: Callable[[], None]) -> Puts:
    """PUT at a steady rate, to a bucket of which nothing is cached.

    A PUT that is sent late, behind a slow one, is timed from when it was due. Otherwise a stall
    of any length would be one sample, and lie beyond the 99th percentile.
    """
    assert warmget.folder
    log, peak = warmget.folder / "index.db-wal", 0
    milliseconds: list[float] = []
    with closing(_connect(warmget)) as connection, ThreadPoolExecutor(1) as pool:
        working, due = pool.submit(work), time.perf_counter()
        ended_at = float("inf")
        while due < ended_at:
            start = due
            if (wait := due - time.perf_counter()) > 0:
                time.sleep(wait)
                start = time.perf_counter()
            _put(connection, len(milliseconds))
            milliseconds.append((time.perf_counter() - start) * 1000)
            peak = max(peak, log.stat().st_size)
            due += interval
            if working.done():
                ended_at = min(ended_at, time.perf_counter())
        working.result()
    return Puts(sorted(milliseconds), peak)


def _connect(warmget: Server) -> http.client.HTTPConnection:
    return http.client.HTTPConnection("127.0.0.1", warmget.port, timeout=PATIENCE)


def _entries(warmget: Server) -> int:
    metrics = servers.call(warmget, "GET", "/_/metrics").decode()
    counts = re.findall(r"^warmget_cached_objects\S* (\S+)$", metrics, re.MULTILINE)
    return int(sum(map(float, counts)))


def _disk_use(folder: Path) -> int:
    return sum(path.stat().st_blocks * 512 for path in folder.rglob("*"))


@contextmanager
def _copy_of(seeded: Path) -> Iterator[Path]:
    """Objects' files never change, so the copy has links to them, which are quicker to make."""
    with TemporaryDirectory(dir=seeded.parent) as name:
        folder = Path(name)
        shutil.copytree(seeded, folder, ignore=lambda *_: ["objects"], dirs_exist_ok=True)
        shutil.copytree(seeded / "objects", folder / "objects", copy_function=os.link)
        os.sync()
        yield folder


CASES = {"stalls": stalls, "ranges": ranges}
