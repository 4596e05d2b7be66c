import json

import pytest

from tests.support.signing import ask

OLD, NEW = b"as it was frozen", b"as it is now, and longer"
ENDPOINT = "/_/snapshot/run"


def freeze(world, **fields):
    order = {"name": "run", "bucket": world.bucket, "prefixes": ["train/"], **fields}
    answer = ask(world, "POST", "/_/api/snapshots", body=json.dumps(order).encode())
    assert b'"error"' not in answer.body.splitlines()[-1], answer.body
    assert answer.status == 200


def frozen_get(world, key, query="", headers=None):
    return world.request("GET", ENDPOINT + world.path(key, query), headers)


@pytest.fixture
def make_frozen(make_world, scripted):
    """A world whose snapshot `run` has train/a and train/b, neither of them cached."""

    def make(*, versioned=False, **changes):
        world = make_world(**changes)
        scripted.create_bucket("data", versioned=versioned)
        world.put("train/a", OLD)
        world.put("train/b", OLD)
        freeze(world)
        scripted.forget_calls()
        return world

    return make


@pytest.fixture(params=["by ETag", "by version"])
def frozen(request, make_frozen):
    return make_frozen(versioned=request.param == "by version")
