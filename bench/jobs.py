"""Running warmget's jobs through its control API."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bench.checks import expect
from bench.listings import folder
from bench.objects import Object
from bench.processes import Server
from bench.servers import call

Job = dict[str, Any]

PATH = "/_/api/jobs"
WORKERS = 64


def prefetch(size: int, count: int) -> Job:
    """The request to fetch the origin's folder of `count` objects."""
    selection = {"bucket": Object(size, "").bucket, "prefix": f"{folder(count)}/"}
    return {"kind": "prefetch", "num_workers": WORKERS, **selection}


def sync(size: int, count: int) -> Job:
    request = prefetch(size, count)
    return request | {"kind": "cp", "to_bucket": request["bucket"], "sync": True}


def run(server: Server, request: Job) -> Job:
    job: Job = json.loads(call(server, "POST", PATH, request))
    while job["state"] == "running":
        job = json.loads(call(server, "GET", f"{PATH}/{job['id']}?wait=20"))
    expect(f"the state of {job}", job["state"], "finished")
    return job


@contextmanager
def running(server: Server, request: Job) -> Iterator[Job]:
    """A job that must outlast the block. Once the block ends, it holds the job's last counts."""
    job: Job = json.loads(call(server, "POST", PATH, request))
    yield job
    job |= json.loads(call(server, "POST", f"{PATH}/{job['id']}/stop"))
    expect(f"the state and failures of {job}", (job["state"], job["failed"]), ("stopped", 0))
