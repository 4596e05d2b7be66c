"""GETs a second of cached objects while metrics are scraped, beside a server that counts none."""

import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from time import sleep

from bench import servers
from bench.checks import expect
from bench.figures import Figure, Series, at_least_times
from bench.objects import KIB, dataset
from bench.origin import Counters
from bench.processes import Server
from bench.rounds import Plan, Turn, interleave
from bench.scenarios.warm import warmed

_INTO_THE_TURN_SECONDS = 0.2


def metrics(plan: Plan) -> Iterator[Figure]:
    objects = dataset(4 * KIB, 500 if plan.quick else 2000)
    with (
        servers.origin() as origin,
        servers.warmget(origin, plan) as counting,
        servers.warmget(origin, plan, module="bench.uncounted") as uncounted,
        warmed(counting, objects) as counted_turn,
        warmed(uncounted, objects) as uncounted_turn,
        servers.counting(origin) as served,
        ThreadPoolExecutor(1) as scraper,
    ):

        def scrape() -> None:
            sleep(_INTO_THE_TURN_SECONDS)
            servers.call(counting, "GET", "/_/metrics")

        def scraped_turn() -> Turn:
            """One scrape in each turn of half a second, so more often than every second."""
            scraped = scraper.submit(scrape)
            turn = counted_turn()
            scraped.result()
            return turn

        results = interleave(plan, scraped_turn, uncounted_turn, short=True)
        for server, turns, counts in zip(
            (counting, uncounted), results, (True, False), strict=True
        ):
            answered = sum(turn.requests for turn in turns)
            expect("the hits were counted", _requests_counted(server) >= answered, counts)
    expect("origin traffic during warm reads", served, Counters())
    ours, peer = (Series.of(turns, lambda turn: turn.rate) for turns in results)
    yield Figure(
        "Warm 4 KiB, scraped, GETs/s",
        ours,
        "no counting",
        peer,
        at_least_times(0.95),
        by_round=True,
    )


def _requests_counted(server: Server) -> int:
    return int(json.loads(servers.call(server, "GET", "/_/api/stats"))["total"]["requests"])


CASES = {"4KiB": metrics}
