"""Beside a real AIStore of one gateway and one storage node. Run it by `make bench-aistore`.

It is one case, since a cluster takes long to start.
"""

import http.client
import io
import json
import random
import tarfile
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from statistics import median
from urllib.parse import urlsplit

from bench import client, servers, wrk
from bench.aistore.cluster import binary
from bench.aistore.isolation import require_isolation
from bench.aistore.peer import Peer, aistore, native
from bench.checks import expect
from bench.figures import Figure, Series, Target, at_least_times, at_most_times
from bench.objects import ENDING_SIZE, KIB, MIB, Object, dataset, size_name
from bench.processes import Server
from bench.rounds import Plan, Turn, interleave, measuring
from bench.scenarios import utilisation
from bench.scenarios.utilisation.contenders import Contender
from bench.scenarios.utilisation.runs import SAMPLE, Trials, trainer

MORE, LESS = at_least_times(1), at_most_times(1)
SMALL, MEDIUM, LARGE = 4 * KIB, 128 * KIB, 8 * MIB
_CONNECTIONS = {SMALL: 64, MEDIUM: 64, LARGE: 4}
_COUNTS = {SMALL: 1000, MEDIUM: 500, LARGE: 16}
_BATCH_ENTRIES, _BATCHES, _BATCH_CONNECTIONS = 256, 16, 4


def everything(plan: Plan) -> Iterator[Figure]:
    binary("aisnode")
    require_isolation()
    with ExitStack() as stack:
        origin = stack.enter_context(servers.origin())
        began = time.monotonic()
        ours = stack.enter_context(servers.warmget(origin, plan))
        between = time.monotonic()
        peer = stack.enter_context(aistore(origin))
        yield _single("Start-up, s", between - began, time.monotonic() - between)
        yield _memory("at rest", ours, peer)
        for size in _COUNTS:
            peer.attach(Object(size, "").bucket, origin, streams=size == LARGE)
        for measure in (_warm, _cold):
            for size in _COUNTS:
                yield from measure(plan, origin, ours, peer, size)
        yield from _batches(plan, ours, peer)
        yield from _validated(plan, origin, ours, peer)
        yield _memory("after those reads", ours, peer)
        yield from _utilisation(plan, peer)


def _warm(plan: Plan, origin: Server, ours: Server, peer: Peer, size: int) -> Iterator[Figure]:
    objects, connections = dataset(size, _COUNTS[size]), _CONNECTIONS[size]
    readers = [(ours, objects), (ours, native(objects)), (peer, native(objects))]
    for server, items in readers:
        client.read(server, items, connections=8)
    with ExitStack() as stack:
        served = stack.enter_context(servers.counting(origin))
        turns: list[Callable[[], Turn]] = [
            partial(client.read, server, items * 8, connections)
            if size == LARGE
            else partial(stack.enter_context(wrk.load(server, items, connections)).run, 0.4)
            for server, items in readers
        ]
        by_s3, by_native, theirs = interleave(plan, *turns)
    expect("origin requests during warm reads", served.gets + served.heads, 0)
    yield _rates(f"Warm {size_name(size)}, GETs/s", by_s3, theirs)
    yield _rates(f"Warm {size_name(size)}, both by AIStore's API, GETs/s", by_native, theirs)


def _cold(plan: Plan, origin: Server, ours: Server, peer: Peer, size: int) -> Iterator[Figure]:
    def turn(server: Server, spell: Callable[[list[Object]], list[Object]]) -> Turn:
        objects = spell(dataset(size, _COUNTS[size], prefix=uuid.uuid4().hex))
        return client.read(server, objects, min(_CONNECTIONS[size], 16))

    results = interleave(plan, partial(turn, ours, list), partial(turn, peer, native))
    yield _rates(f"Cold {size_name(size)}, GETs/s", *results)


def _batches(plan: Plan, ours: Server, peer: Peer) -> Iterator[Figure]:
    objects = dataset(SMALL, _COUNTS[SMALL])
    turns = (
        partial(_batch_turn, ours, ours, objects),
        partial(_batch_turn, peer, peer.front, objects),
    )
    for turn in turns:
        turn()
    name = f"Warm {size_name(SMALL)} in batches of {_BATCH_ENTRIES}, objects/s"
    yield _rates(name, *interleave(plan, *turns))


def _batch_turn(server: Server, front: Server, objects: Sequence[Object]) -> Turn:
    """A cluster's batch must begin at its gateway. Members are checked after the clock stops."""
    batches = [random.choices(objects, k=_BATCH_ENTRIES) for _ in range(_BATCHES)]

    def fetch(batch: list[Object]) -> bytes:
        body = json.dumps({"in": [{"objname": item.key} for item in batch], "strm": True})
        url = urlsplit(f"{front.url}/v1/ml/moss/{batch[0].bucket}?provider=aws")
        for _ in range(2):
            with closing(http.client.HTTPConnection(url.netloc, timeout=30)) as connection:
                connection.request("GET", f"{url.path}?{url.query}", body)
                response = connection.getresponse()
                archive, url = response.read(), urlsplit(response.getheader("Location", ""))
            if not url.netloc:
                break
        expect(f"the status of a batch from {server.name}", response.status, 200)
        return archive

    with (
        ThreadPoolExecutor(_BATCH_CONNECTIONS) as pool,
        measuring(server, _BATCH_ENTRIES * _BATCHES) as turn,
    ):
        archives = list(pool.map(fetch, batches))
    for batch, archive in zip(batches, archives, strict=True):
        with tarfile.open(fileobj=io.BytesIO(archive)) as members:
            stops = [member.offset_data + member.size for member in members]
        endings = [archive[stop - ENDING_SIZE : stop] for stop in stops]
        expect("a batch has the right objects", endings == [item.ending for item in batch], True)
    return turn


def _validated(plan: Plan, origin: Server, ours: Server, peer: Peer) -> Iterator[Figure]:
    objects = dataset(SMALL, _COUNTS[SMALL])
    path = f"/v1/buckets/{objects[0].bucket}?provider=aws"
    change = {"action": "set-bprops", "value": {"versioning": {"validate_warm_get": True}}}
    for server in (ours, peer.front):
        servers.call(server, "PATCH", path, change)
    readers = [(ours, objects), (peer, native(objects))]
    with servers.counting(origin) as served:
        alone = interleave(plan, *(partial(client.read, it, keys[:200], 1) for it, keys in readers))
        many = interleave(plan, *(partial(client.read, it, keys, 16) for it, keys in readers))
    least = sum(turn.requests for turns in (*alone, *many) for turn in turns)
    expect(
        "a HEAD for each validated read, and no GET",
        (served.heads >= least, served.gets),
        (True, 0),
    )
    name = f"Validated {size_name(SMALL)}"
    times = (Series.of(turns, lambda turn: 1000 * median(turn.latencies)) for turns in alone)
    yield Figure(f"{name}, one connection, median ms", next(times), peer.name, next(times), LESS)
    yield _rates(f"{name}, 16 connections, GETs/s", *many)


def _utilisation(plan: Plan, peer: Peer) -> Iterator[Figure]:
    """First epochs only. In later ones AIStore would hold the whole dataset, and warmget half."""

    @contextmanager
    def emptied(origin: Server, _plan: Plan, _size: int) -> Iterator[Server]:
        peer.attach(bucket := Object(SAMPLE, "").bucket, origin)
        yield _S3Api(peer.name, peer.port, peer.pid)
        peer.detach(bucket)

    theirs = Contender(peer.name, emptied, "boto3 threads")
    with servers.origin(utilisation.DELAY, slow=utilisation.SLOW) as origin, trainer() as train:
        for contender, rate in utilisation.TARGET_RATES.items():
            shares = [
                Trials(each, origin, plan, train).probe(rate)[0].utilisation
                for each in (contender, theirs)
            ]
            name = f"Utilisation at {rate} samples/s, {contender.reads_by}, first epoch, %"
            yield _single(name, shares[0], shares[1], MORE)


class _S3Api(Server):
    @property
    def url(self) -> str:
        return f"{super().url}/s3"


def _rates(name: str, *results: list[Turn]) -> Figure:
    ours, theirs = (Series.of(turns, lambda turn: turn.rate) for turns in results)
    return Figure(name, ours, "AIStore", theirs, MORE, by_round=True)


def _memory(when: str, ours: Server, peer: Server) -> Figure:
    peaks = ours.peak_resident_bytes() / MIB, peer.peak_resident_bytes() / MIB
    return _single(f"Peak resident {when}, MiB", *peaks)


def _single(name: str, ours: float, theirs: float, target: Target = LESS) -> Figure:
    return Figure(name, Series([ours]), "AIStore", Series([theirs]), target)


CASES = {"all": everything}
