"""Peak resident memory while a huge cold object streams to a slow client."""

import time
from collections.abc import Iterator

from bench import client, servers
from bench.checks import expect
from bench.figures import Figure, Series, below
from bench.objects import GIB, MIB, Object, size_name
from bench.rounds import Plan

CRAWL_BYTES_A_SECOND = 10 * MIB
SMALL = 64 * MIB


def slow_client(plan: Plan) -> Iterator[Figure]:
    """The peer is warmget itself with a small object, which shows what the size adds."""
    size, crawl_seconds = (GIB, 2) if plan.quick else (5 * GIB, 8)
    huge = _peak(plan, Object(size, "checkpoint.bin"), crawl_seconds)
    small = _peak(plan, Object(SMALL, "checkpoint.bin"), crawl_seconds=0.5)
    name = f"Peak resident, {size_name(size)} to a slow client, one run, MiB"
    yield Figure(name, huge, f"{size_name(SMALL)} object", small, below(200))


def _peak(plan: Plan, item: Object, crawl_seconds: float) -> Series:
    """The client crawls while the origin races ahead of it, and then reads the rest."""

    def pause(length: int) -> float:
        return length / CRAWL_BYTES_A_SECOND if time.monotonic() < crawl_ends else 0

    with servers.origin() as origin, servers.warmget(origin, plan) as warmget:
        # The origin works out the checksum now, and not while the client should be crawling.
        client.read(origin, [item], connections=1, method="HEAD")
        crawl_ends = time.monotonic() + crawl_seconds
        with servers.counting(origin) as served:
            client.compare(warmget, item, pause)
        expect("origin bytes for a cold read", served.body_bytes, item.size)
        return Series([warmget.peak_resident_bytes() / MIB])


CASES = {"slow-client": slow_client}
