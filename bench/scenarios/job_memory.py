"""Peak resident memory of a job over a million keys, beside the same job over a tenth of them."""

import json
from collections import deque
from collections.abc import Iterator

from bench import jobs, servers
from bench.checks import expect
from bench.figures import Figure, Series, at_most_times
from bench.listings import folder
from bench.objects import ENDING_SIZE, MIB, sample
from bench.rounds import Plan

SIZE = ENDING_SIZE
# Alike in both runs, since SQLite's page cache grows to its cap with the index, job or no job.
CACHED = 5000


def dry_sync(plan: Plan) -> Iterator[Figure]:
    """A dry run streams the listing, the cache's records and its own answer all at once."""
    count = 200_000 if plan.quick else 1_000_000
    name = f"Peak resident, dry run of a sync of {count:,} keys, one run, MiB"
    few = count // 10
    yield Figure(name, _peak(plan, count), f"{few:,} keys", _peak(plan, few), at_most_times(1.2))


def _peak(plan: Plan, count: int) -> Series:
    cached = [sample(SIZE, number, folder(count)) for number in range(0, count, count // CACHED)]
    request = jobs.sync(SIZE, count) | {"dry_run": True}
    with servers.origin() as origin, servers.warmget(origin, plan, cached=cached) as warmget:
        with servers.answering(warmget, "POST", jobs.PATH, request) as answer:
            ((actions, last_line),) = deque(enumerate(answer), maxlen=1)
        summary = json.loads(last_line)["summary"]
        found = summary["state"], summary["skipped"], actions
        expect("a dry run's outcome", found, ("finished", len(cached), count - len(cached)))
        return Series([warmget.peak_resident_bytes() / MIB])


CASES = {"1M-keys": dry_sync}
