"""One proxy for all the libraries, and an environment in which none of them calls home."""

import gc
import json
import os
import sysconfig

import boto3
import pytest
import s3fs

from tests.libraries.dataset import Dataset
from tests.libraries.table import LIBRARIES
from tests.support.seaweed import temporary_bucket
from tests.support.signing import KEYS, ask
from tests.support.tap import Tap
from tests.support.world import VALIDATE, World


@pytest.fixture(scope="module", autouse=True)
def _environment(seaweed, tmp_path_factory):
    """Some libraries read these once, as they are imported or first used."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(("HF_", "RUNAI_", "LANCE_", "S3_", "XDG_")):
                patch.delenv(name)
        for name in ("HF_HUB_OFFLINE", "HF_HUB_DISABLE_TELEMETRY", "DO_NOT_TRACK"):
            patch.setenv(name, "1")
        patch.setenv("HF_UPDATE_DOWNLOAD_COUNTS", "0")
        patch.setenv("HOME", str(tmp_path_factory.mktemp("home")))
        patch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
        patch.setenv("AWS_ACCESS_KEY_ID", seaweed.access_key)
        patch.setenv("AWS_SECRET_ACCESS_KEY", seaweed.secret_key)
        patch.setenv("AWS_REGION", "us-east-1")
        patch.setattr(boto3, "DEFAULT_SESSION", None)  # which holds another test's credentials
        yield
    # Zarr never closes its sessions. Collected now, they do not complain after pytest's last line.
    s3fs.S3FileSystem.clear_instance_cache()
    gc.collect()


@pytest.fixture(scope="module")
def tap(seaweed):
    with Tap(seaweed.url) as tap:
        yield tap


@pytest.fixture(scope="module")
def world(seaweed, seaweed_client, tap, tmp_path_factory):
    # The client key is the origin's, so that a library can read from either with no change.
    key = {"access_key": seaweed.access_key, "secret_key": seaweed.secret_key}
    with temporary_bucket(seaweed_client) as bucket:
        world = World(
            tmp_path_factory.mktemp("libraries"),
            seaweed_client,
            tap.url,
            bucket,
            process=True,  # a native client may hold the GIL while it waits for us
            server={"workers": 2},
            cache={"size": 2**30, "block_size": 2**20},
            keys={"trainer": key, "admin": KEYS["admin"]},
        )
        yield world
        world.stop()


@pytest.fixture
def validate(world):
    """Call it to have the bucket validate every read, until the test ends."""
    target = f"/_/api/buckets/{world.bucket}/props"

    def turn_on():
        headers, body = {"Content-Type": "application/json"}, json.dumps(VALIDATE).encode()
        assert ask(world, "PATCH", target, headers, body).status == 200

    yield turn_on
    assert ask(world, "DELETE", target).status == 200


@pytest.fixture
def dataset(name, world):
    """The dataset, still unwritten, of the library that the test's `name` gives."""
    return Dataset(LIBRARIES[name], world.origin, world.bucket)
