"""Each backend, with an empty bucket. To add one, write its fixture and name it in `BACKENDS`.

The emulators leave things out. GCS's has no preconditions, paging, credentials or old generations,
ignores the limits of compose, and gives composed objects an MD5; `StrictGcs` makes up for most of
that. Azurite has no blob versions, and ignores where a listing should start, so warmget skips
ahead itself.
"""

import contextlib
import secrets
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pytest

from proxy.config.settings import OriginSettings
from proxy.origin.registry import origin_class
from tests.origin.contract.tls_front import TlsFront
from tests.support import emulators
from tests.support.ais_cluster import Cluster
from tests.support.seaweed import temporary_bucket
from tests.support.strict_gcs import StrictGcs
from tests.support.waiting import PATIENCE
from tests.support.world import World

CLOUDS = ["gcs", "strict_gcs", "kms_gcs", "azure"]  # those behind the facade
BACKENDS = ["s3", "ais", *CLOUDS]

AIS = {"lost_labels": ("CacheControl", "ContentEncoding", "ContentType"), "refused_in_keys": "?"}


class Backend(NamedTuple):
    settings: dict  # of its origin
    bucket: str
    put: Callable[[str, bytes], object]  # with the store's own client
    keys: Callable[[], list[str]] | None = None  # all that it holds, hidden or not
    lost_labels: tuple[str, ...] = ()  # what it does not keep of an upload, by boto3's names
    refused_in_keys: str = ""


def pytest_generate_tests(metafunc):
    """A module or a test runs on every backend, unless it is parametrized with some."""
    chosen = [mark.args[0] for mark in metafunc.definition.iter_markers("parametrize")]
    if "backend" in metafunc.fixturenames and "backend" not in chosen:
        names = CLOUDS if getattr(metafunc.module, "ONLY_CLOUDS", False) else BACKENDS
        metafunc.parametrize("backend", names, indirect=True)


@pytest.fixture
def backend(request):
    return request.getfixturevalue(f"{request.param}_backend")


@pytest.fixture
def seaweed_bucket(seaweed_client):
    """A new one, since an emptied bucket keeps its versioning and still lists its folders."""
    with temporary_bucket(seaweed_client) as name:
        yield name


@pytest.fixture
def s3_backend(seaweed, seaweed_client, seaweed_bucket, seaweed_credentials):
    def put(key, body):
        seaweed_client.put_object(Bucket=seaweed_bucket, Key=key, Body=body)

    return Backend({"url": seaweed.url, "region": "us-east-1"}, seaweed_bucket, put)


@pytest.fixture
def s3_tls_backend(s3_backend, certificates):
    with TlsFront(s3_backend.settings["url"], certificates) as front:
        secured = {"url": front.url, "ca_file": certificates.ca_file}
        yield s3_backend._replace(settings=s3_backend.settings | secured)


@pytest.fixture
def ais_backend(monkeypatch):
    monkeypatch.setattr("proxy.origin.ais.client._REDIRECT_WAIT", PATIENCE)  # one always comes
    with Cluster() as cluster:
        cluster.create_bucket("data")
        yield Backend(cluster.settings, "data", partial(cluster.put_through, "data"), **AIS)


@pytest.fixture
def gcs_backend():
    with emulators.running_gcs() as server:
        yield _gcs_backend(server.url)


@pytest.fixture
def strict_gcs():
    with emulators.running_gcs(StrictGcs) as server:
        yield server


@pytest.fixture
def strict_gcs_backend(strict_gcs):
    return _gcs_backend(strict_gcs.url)


@pytest.fixture
def kms_gcs_backend(strict_gcs):
    strict_gcs.kms_key = "projects/warmget/locations/us/keyRings/ring/cryptoKeys/key"
    return _gcs_backend(strict_gcs.url)


def _gcs_backend(url):
    bucket = emulators.gcs_client(url).create_bucket("data")

    def put(key, body):
        with bucket.blob(key).open("wb") as file:  # the emulator mangles bytes in a one-step upload
            file.write(body)

    settings = {"provider": "gcs", "url": url, "anonymous": True, "project": emulators.GCS_PROJECT}
    return Backend(settings, bucket.name, put, lambda: [blob.name for blob in bucket.list_blobs()])


@pytest.fixture(scope="session")
def azurite():
    with emulators.running_azurite() as url:
        yield url


@pytest.fixture
def azure_backend(azurite):
    with emulators.azure_client(azurite) as client:
        container = client.create_container(f"test-{secrets.token_hex(6)}")
        account = {"account": emulators.AZURE_ACCOUNT, "key": emulators.AZURE_KEY}
        yield Backend(
            {"provider": "azure", "url": azurite, **account},
            container.container_name,
            lambda key, body: container.upload_blob(key, body, overwrite=True),
            lambda: list(container.list_blob_names()),
        )
        container.delete_container()


@pytest.fixture
async def make_origin():
    async with contextlib.AsyncExitStack() as stack:

        def make(settings, **changes):
            settings = OriginSettings(**{"retries": 0} | settings | changes)
            made = origin_class(settings.provider)(settings, "contract")
            stack.push_async_callback(made.close)
            return made

        yield make


@pytest.fixture
async def origin(make_origin, backend):
    return make_origin(backend.settings)


@pytest.fixture
def world(backend, tmp_path):
    """A proxy in front of the backend."""
    origins = {"store": backend.settings | {"buckets": ("*",), "retries": 0}}
    world = World(tmp_path, backend, backend.settings["url"], backend.bucket, origins=origins)
    yield world
    world.stop()
