"""Saying so when a job's selection matches no object."""

import math
import time
from typing import Any

from proxy.cli.control import ControlClient

_POLL_SECONDS = 0.05
# A command that returns at once waits this long to learn it. A mistyped prefix takes one listing.
_BRIEF_SECONDS = 1.0
# A following job goes no further than its window without readers, so it may never tell.
_FOLLOWING_SECONDS = 30.0


def has_matched(job: Any) -> bool:
    """Keys that are named count only once they have been found."""
    request = job["request"]
    is_named = job["total"] is not None and job["total_bytes"] is None
    if request["kind"] == "evict":
        return bool(job["done"])
    return bool(job["done"] + job["skipped"] if is_named else job["selected"] or job["total"])


def matches_nothing(job: Any) -> bool:
    has_run_through = job["state"] in ("finished", "failed") and not job["error"]
    has_told = has_run_through or ("follow" in job and job["failed"] > 0)
    return has_told and not has_matched(job)


def wait_for_a_match(client: ControlClient, job: Any, *, patiently: bool) -> Any:
    """The job, once it has matched an object or ended, or after a while."""
    longest = _FOLLOWING_SECONDS if "follow" in job else math.inf
    deadline = time.monotonic() + (longest if patiently else _BRIEF_SECONDS)
    while job["state"] == "running" and not has_matched(job) and time.monotonic() < deadline:
        job = client.show_job(job["id"], wait=_POLL_SECONDS)
    return job
