"""Snapshots of a million keys: creating one, listing it, its memory, and hits through it."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

from bench import client, listers, servers, wrk
from bench.checks import BenchError, expect
from bench.figures import Figure, Series, at_least_times, at_most_times, below
from bench.listings import PAGE_KEYS, folder
from bench.objects import KIB, MIB, Object, dataset, sample
from bench.origin import Counters
from bench.page_cache import page_in
from bench.processes import Server, environment
from bench.rounds import Plan, interleave, measuring

NAME = "frozen"
ENDPOINT_PATH = f"/_/snapshot/{NAME}"
SIZE = 4 * KIB
BUCKET = Object(SIZE, "").bucket
DELAY = 0.1
CONNECTIONS = 32
MOST_MIB = 300
# A serial listing takes as long over each page, so the origin's is timed on a part of them.
PEER_SHARE = 10


@dataclass(frozen=True)
class Frozen(Object):
    """An object as it is read through the snapshot."""

    @property
    def path(self) -> str:
        return ENDPOINT_PATH + super().path

    @property
    def ending(self) -> bytes:
        return Object(self.size, self.key).ending


def million(plan: Plan) -> Iterator[Figure]:
    count = 100_000 if plan.quick else 1_000_000
    name = f"a snapshot of {count:,} keys"
    with servers.origin(delay=DELAY) as origin, _export_file() as file:
        with servers.warmget(origin, plan) as warmget:
            idle = _peak(warmget)
            with servers.counting(origin) as served, measuring(warmget, count) as turn:
                _create(warmget, count)
            creating = _peak(warmget)
            _command(warmget, "export", NAME, str(file))
        title = f"Creating {name}, 100 ms a page"
        peer = Series([_origin_rate(listers.with_boto3, origin, count)])
        ours = Series([turn.rate], [turn])
        yield Figure(f"{title}, keys/s", ours, "boto3, a tenth of them", peer, at_least_times(6))
        requests, pages = Series([served.lists]), Series([count // PAGE_KEYS])
        yield Figure(f"{title}, requests", requests, "pages", pages, at_most_times(1.3))
        importing, serving, rate = _import_and_serve(origin, plan, file, count)
        peer = Series([_origin_rate(listers.lean, origin, count)])
        title = f"Listing {name} with a lean client, keys/s"
        yield Figure(title, Series([rate]), "direct, a tenth of them", peer, at_least_times(10))
    yield from _memory(name, idle, creating=creating, importing=importing, serving=serving)


def ten_million(plan: Plan) -> Iterator[Figure]:
    count = 1_000_000 if plan.quick else 10_000_000
    name = f"a snapshot of {count:,} keys"
    with servers.origin(delay=DELAY) as origin, _export_file() as file:
        with servers.warmget(origin, plan) as warmget:
            idle = _peak(warmget)
            _create(warmget, count)
            creating = _peak(warmget)
            _command(warmget, "export", NAME, str(file))
        importing, serving, _ = _import_and_serve(origin, plan, file, count)
    yield from _memory(name, idle, creating=creating, importing=importing, serving=serving)


def hits(plan: Plan) -> Iterator[Figure]:
    count, cached = (20_000, 10_000) if plan.quick else (1_000_000, 100_000)
    plain: list[Object] = dataset(SIZE, cached, folder(count))
    frozen: list[Object] = [Frozen(each.size, each.key) for each in plain]
    with servers.origin() as origin, servers.warmget(origin, plan, cached=plain) as warmget:
        _create(warmget, count)
        page_in(warmget)
        with servers.counting(origin) as served:
            for label, make_load, few in (
                ("2,000 hot objects", wrk.load, 2000),
                (f"random among {cached:,} objects", wrk.numbered, cached),
            ):
                client.read(warmget, frozen[:2000] + plain[:2000], connections=4)
                with (
                    make_load(warmget, frozen[:few], CONNECTIONS) as through,
                    make_load(warmget, plain[:few], CONNECTIONS) as beside,
                ):
                    for load in (through, beside):
                        load.run(1 if plan.quick else 3)
                    turns = partial(through.run, 0.3), partial(beside.run, 0.3)
                    results = interleave(plan, *turns, short=True)
                ours, peer = (Series.of(each, lambda turn: turn.rate) for each in results)
                title = f"Warm 4 KiB through a snapshot of {count:,} keys, {label}, GETs/s"
                yield Figure(title, ours, "plain", peer, at_least_times(0.9), by_round=True)
        expect("origin traffic during warm reads", served, Counters())
        title = f"Peak resident after creating it and these hits, {cached:,} cached, MiB"
        yield Figure(title, _peak(warmget), "limit", Series([MOST_MIB]), below(MOST_MIB))


def _create(warmget: Server, count: int) -> None:
    _command(warmget, "create", NAME, f"s3://{BUCKET}/{folder(count)}/")


def _command(warmget: Server, *arguments: str) -> None:
    command = [sys.executable, "-m", "proxy", "snapshot", *arguments]
    command += ["--endpoint", warmget.url, "--json"]
    root = Path(__file__).parents[2]
    done = subprocess.run(command, capture_output=True, env=environment(), cwd=root, check=False)
    if done.returncode:
        raise BenchError(f"`snapshot {arguments[0]}` failed: {done.stdout + done.stderr!r}")
    json.loads(done.stdout)


def _import_and_serve(
    origin: Server, plan: Plan, file: Path, count: int
) -> tuple[Series, Series, float]:
    """The peaks of a new server in each, and how many keys it lists in a second."""
    with TemporaryDirectory(prefix="bench-snapshot-") as cache:
        with servers.warmget(origin, plan, folder=Path(cache)) as warmget:
            _command(warmget, "import", str(file), NAME)
            importing = _peak(warmget)
        with servers.warmget(origin, plan, folder=Path(cache)) as warmget:
            pages = listers.lean(warmget, f"{ENDPOINT_PATH[1:]}/{BUCKET}", f"{folder(count)}/")
            with servers.counting(origin) as served, measuring(warmget, count) as turn:
                expect("keys listed from the snapshot", sum(pages), count)
            expect("origin traffic for a snapshot's listing", served, Counters())
            spread = [sample(SIZE, at, folder(count)) for at in range(0, count, count // 1000)]
            client.read(warmget, [Frozen(SIZE, each.key) for each in spread], CONNECTIONS)
            return importing, _peak(warmget), turn.rate


def _origin_rate(lister: listers.Lister, origin: Server, count: int) -> float:
    pages = islice(lister(origin, BUCKET, f"{folder(count)}/"), count // PAGE_KEYS // PEER_SHARE)
    start = time.perf_counter()
    expect("keys listed by the origin", sum(pages), count // PEER_SHARE)
    return count // PEER_SHARE / (time.perf_counter() - start)


def _memory(name: str, idle: Series, **peaks: Series) -> Iterator[Figure]:
    for activity, peak in peaks.items():
        yield Figure(f"Peak resident {activity} {name}, MiB", peak, "idle", idle, below(MOST_MIB))


def _peak(warmget: Server) -> Series:
    return Series([warmget.peak_resident_bytes() / MIB])


@contextmanager
def _export_file() -> Iterator[Path]:
    with TemporaryDirectory(prefix="bench-snapshot-") as directory:
        yield Path(directory, "exported")


CASES = {"1M": million, "10M": ten_million, "hits": hits}
