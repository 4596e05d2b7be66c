"""Fixtures for the whole suite, and an environment in which nothing can leave loopback."""

import contextlib
import os

import hypothesis
import pytest

from proxy.cli.demo.seaweed import running_seaweed
from proxy.origin.http.connection import Connection
from tests.support.certificates import make_certificates
from tests.support.lateness import Lateness
from tests.support.scripted import ScriptedOrigin
from tests.support.seaweed import empty_bucket, temporary_bucket
from tests.support.world import World

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_configure():
    for name in list(os.environ):
        if name.startswith(("AWS_", "WARMGET_")) or name.lower().endswith("_proxy"):
            del os.environ[name]
    os.environ.update(
        AWS_ACCESS_KEY_ID="dummy",
        AWS_SECRET_ACCESS_KEY="dummy-secret",
        AWS_DEFAULT_REGION="us-east-1",
        AWS_EC2_METADATA_DISABLED="true",
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        BOTO_CONFIG=os.devnull,
    )


@pytest.fixture
def scripted():
    with ScriptedOrigin() as origin:
        yield origin


@pytest.fixture
def only_stalls_time_out(scripted, monkeypatch):
    """A short `read_timeout` spares the calls that a busy machine merely makes late."""
    on_timer = Connection._on_timer

    def if_stalled(self):
        address = self._transport.get_extra_info("sockname")
        if self._response is None or any(gate.holds(address) for gate in scripted.stalls):
            on_timer(self)
        else:
            self._timer = None
            self._expire_in(self._timeout)

    monkeypatch.setattr(Connection, "_on_timer", if_stalled)


@pytest.fixture
def lateness(monkeypatch):
    """List this fixture before any that makes a `World`."""
    return Lateness(monkeypatch)


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="session")
def seaweed(tmp_path_factory):
    with running_seaweed(tmp_path_factory.mktemp("seaweed")) as server:
        yield server


@pytest.fixture(scope="session")
def seaweed_client(seaweed):
    """A boto3 client that goes straight to SeaweedFS."""
    return seaweed.client()


@pytest.fixture
def seaweed_credentials(seaweed, monkeypatch):
    """Put SeaweedFS's keys where the AWS credential chain finds them."""
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", seaweed.access_key)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", seaweed.secret_key)


@pytest.fixture(scope="session")
def _reused_bucket(seaweed_client):
    with temporary_bucket(seaweed_client) as name:
        yield name


@pytest.fixture
def seaweed_bucket(seaweed_client, _reused_bucket):
    """The name of an empty bucket. It is reused: to change its settings, use `temporary_bucket`."""
    yield _reused_bucket
    empty_bucket(seaweed_client, _reused_bucket)


@pytest.fixture
def versioned_bucket(seaweed_client):
    with temporary_bucket(seaweed_client, versioned=True) as name:
        yield name


@pytest.fixture
def make_world(request, scripted, tmp_path_factory):
    """Start a `World`: on the scripted origin, or on SeaweedFS if given one of its buckets."""
    with contextlib.ExitStack() as stack:

        def make(seaweed_bucket=None, **options):
            if seaweed_bucket:
                request.getfixturevalue("seaweed_credentials")
                client = request.getfixturevalue("seaweed_client")
                behind = client, client.meta.endpoint_url, seaweed_bucket
            else:
                scripted.create_bucket("data")
                behind = scripted, scripted.url, "data"
            world = World(tmp_path_factory.mktemp("world"), *behind, **options)
            stack.callback(world.stop)
            return world

        yield make
        scripted.heal()  # a held call would hold up the proxy's stop


@pytest.fixture
def world(make_world):
    return make_world()


@pytest.fixture
def real_world(make_world, seaweed_bucket):
    return make_world(seaweed_bucket)
