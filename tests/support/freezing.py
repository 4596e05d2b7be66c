"""Making a snapshot in a `World`, and reading through it in either of the two ways."""

import contextlib
import json

from tests.support.signing import ask
from tests.support.waiting import LONG_PATIENCE, wait_until


def freeze(world, name, prefixes, *, bucket=None, prefetch=False):
    """Returns once the snapshot exists, and its prefetch has ended."""
    order = {"name": name, "bucket": bucket or world.bucket, "prefixes": list(prefixes)}
    lines = _control(world, "POST", "snapshots", order | {"prefetch": prefetch}).body.splitlines()
    last = json.loads(lines[-1])
    assert "result" in last, last
    if prefetch:

        def if_ended():
            job = _control(world, "GET", f"jobs/{last['result']['job']['id']}?wait=1").json()
            return job["state"] != "running" and job

        job = wait_until(if_ended, f"{name} is prefetched", LONG_PATIENCE)
        assert (job["error"], job["failed"]) == (None, 0)


def remove_snapshot(world, name):
    _control(world, "DELETE", f"snapshots/{name}")


@contextlib.contextmanager
def seen_through(world, name, door):
    """The path for the client's endpoint. `door` is "endpoint" or "property"."""
    if door == "endpoint":
        yield f"/_/snapshot/{name}"
        return
    properties = f"buckets/{world.bucket}/props"
    _control(world, "PATCH", properties, {"snapshot": name})
    try:
        yield ""
    finally:
        _control(world, "PATCH", properties, {"snapshot": "none"})


def _control(world, method, route, document=None):
    target, headers = f"/_/api/{route}", {"Content-Type": "application/json"}
    body = b"" if document is None else json.dumps(document).encode()
    if world.settings.keys:
        response = ask(world, method, target, headers, body)
    else:
        response = world.request(method, target, headers, body or None)
    assert response.status == 200, response.body
    return response
