"""A real AIStore cluster over the session's SeaweedFS. `make test-aistore` runs these tests."""

import secrets
from urllib.parse import quote

import pytest

from bench.aistore.cluster import binary, running_cluster
from bench.aistore.isolation import require_isolation
from bench.checks import BenchError
from tests.aistore.sides import Side
from tests.origin.contract.conftest import make_origin, origin  # noqa: F401
from tests.support.client import Exchange
from tests.support.seaweed import temporary_bucket


def pytest_configure():
    try:
        binary("aisnode")
        binary("ais")
        require_isolation()
    except BenchError as error:
        raise pytest.UsageError(str(error)) from None


@pytest.fixture(scope="session")
def cluster(tmp_path_factory, seaweed):
    keys = seaweed.access_key, seaweed.secret_key
    with running_cluster(tmp_path_factory.mktemp("aistore"), seaweed.url, keys) as running:
        yield running


@pytest.fixture
def cloud_bucket(cluster, seaweed_client):
    """A new bucket of SeaweedFS, which the cluster knows under the provider aws."""
    with temporary_bucket(seaweed_client) as name:
        cluster.gateway.call("HEAD", f"/v1/buckets/{name}?provider=aws")
        yield name


@pytest.fixture
def own_bucket(cluster):
    """A new bucket of the cluster, with no backend."""
    name = f"own-{secrets.token_hex(6)}"
    cluster.gateway.call("POST", f"/v1/buckets/{name}?provider=ais", {"action": "create-bck"})
    return name


@pytest.fixture
def put_through(cluster):
    def put(bucket, provider, key, body):
        target = f"/v1/objects/{bucket}/{quote(key)}?provider={provider}"
        location = Exchange(cluster.gateway.url, "PUT", target).finish().headers["Location"]
        target = location.removeprefix(cluster.target.url)
        answer = Exchange(cluster.target.url, "PUT", target, None, body).finish()
        assert answer.status == 200, answer.body

    return put


@pytest.fixture
def theirs(cluster):
    return Side(cluster.gateway.url)


@pytest.fixture
def ours(make_world, cloud_bucket):
    """warmget, in front of the same SeaweedFS."""
    return Side(make_world(cloud_bucket).url)
