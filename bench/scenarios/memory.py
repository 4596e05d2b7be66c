"""Peak resident memory while a huge cold object streams to a slow client."""

import time
from collections.abc import Iterator

from bench import client, servers
from bench.checks import expect
from bench.figures import Figure, Series, below
from bench.objects import GIB, MIB, Object, size_name
from bench.processes import Server
from bench.rounds import Plan

CRAWL_BYTES_A_SECOND = 10 * MIB


def slow_client(plan: Plan) -> Iterator[Figure]:
    size, crawl_seconds = (GIB, 1.5) if plan.quick else (5 * GIB, 8)
    item = Object(size, "checkpoint.bin")
    with servers.origin() as origin:
        # The origin works out the checksum now, and not while the client should be crawling.
        client.read(origin, [item], connections=1, method="HEAD")
        with servers.warmget(origin, plan) as warmget:
            ours = _peak(origin, warmget, item, crawl_seconds)
        with servers.nginx(origin) as nginx:
            peer = _peak(origin, nginx, item, crawl_seconds)
    name = f"Peak resident, {size_name(size)} to a slow client, one run, MiB"
    yield Figure(name, ours, nginx.name, peer, below(200))


def _peak(origin: Server, server: Server, item: Object, crawl_seconds: float) -> Series:
    """The client crawls while the origin races GiBs ahead of it, and then reads the rest."""
    crawl_ends = time.monotonic() + crawl_seconds

    def pause(length: int) -> float:
        return length / CRAWL_BYTES_A_SECOND if time.monotonic() < crawl_ends else 0

    with servers.counting(origin) as served:
        client.compare(server, item, pause)
    expect(f"origin bytes for a cold read from {server.name}", served.body_bytes, item.size)
    return Series([server.peak_resident_bytes() / MIB])


CASES = {"slow-client": slow_client}
