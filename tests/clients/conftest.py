"""Two proxies for the whole matrix, since a listener either speaks TLS or does not."""

import contextlib
import os
import shutil
import sysconfig

import boto3
import pytest

from tests.clients.client import Client
from tests.clients.manual import ENVIRONMENT, EXAMPLES
from tests.support.seaweed import temporary_bucket
from tests.support.world import World

_KEY = {
    "access_key": ENVIRONMENT["AWS_ACCESS_KEY_ID"],
    "secret_key": ENVIRONMENT["AWS_SECRET_ACCESS_KEY"],
}


@pytest.fixture(scope="module")
def matrix_bucket(seaweed_client):
    with temporary_bucket(seaweed_client) as name:
        yield name


@pytest.fixture(scope="module")
def start_world(seaweed, seaweed_client, matrix_bucket, tmp_path_factory):
    with contextlib.ExitStack() as stack:

        def start(**server):
            with pytest.MonkeyPatch.context() as patch:
                patch.setenv("AWS_ACCESS_KEY_ID", seaweed.access_key)
                patch.setenv("AWS_SECRET_ACCESS_KEY", seaweed.secret_key)
                world = World(
                    tmp_path_factory.mktemp("matrix"),
                    seaweed_client,
                    seaweed.url,
                    matrix_bucket,
                    process=True,  # a native client may hold the GIL while it waits for us
                    server=server,
                    cache={"size": 2**30, "block_size": 2**20},
                    keys={"trainer": _KEY},
                )
            stack.callback(world.stop)
            return world

        yield start


@pytest.fixture(scope="module")
def plain_world(start_world):
    return start_world()


@pytest.fixture(scope="module")
def tls_world(start_world, certificates):
    return start_world(**certificates.server)


@pytest.fixture
def client(name, request, certificates, tmp_path, monkeypatch):
    """The client that the test's `name` gives, in a home with none of the user's settings."""
    example = EXAMPLES[name]
    world = request.getfixturevalue("tls_world" if example.uses_tls else "plain_world")
    for variable in list(os.environ):
        if variable.startswith(("RCLONE_", "S3_", "POLARS_", "XDG_")):
            monkeypatch.delenv(variable)
    for variable, value in ENVIRONMENT.items():
        monkeypatch.setenv(variable, value)
    monkeypatch.setenv("POLARS_UPLOAD_CHUNK_SIZE", str(5 * 2**20))  # so that it uploads in parts
    monkeypatch.setattr(boto3, "DEFAULT_SESSION", None)  # which holds another test's credentials
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    shutil.copy(certificates.ca_file, "ca.pem")
    return Client(example, world)
