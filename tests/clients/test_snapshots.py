"""Every client lists and reads a prefetched snapshot after a restart, with the origin stopped."""

import contextlib
from pathlib import Path

import pytest

from tests.clients.formats import Opaque, Parquet
from tests.clients.manual import ENVIRONMENT, EXAMPLES
from tests.support.freezing import freeze, seen_through
from tests.support.seaweed import temporary_bucket
from tests.support.signing import KEYS
from tests.support.tap import Tap
from tests.support.world import World

SIZE = 11 * 2**20 + 1  # more than one part for every example
TRAINER = {
    "access_key": ENVIRONMENT["AWS_ACCESS_KEY_ID"],
    "secret_key": ENVIRONMENT["AWS_SECRET_ACCESS_KEY"],
}
# The tests' bare client, which sets the property, does not speak TLS.
DOORS = [(name, "endpoint") for name in EXAMPLES]
DOORS += [(name, "property") for name, example in EXAMPLES.items() if not example.uses_tls]


def folder_for(format):
    return f"{Path(format.file_name).suffix[1:]}/"


@pytest.fixture(scope="module")
def start_world(seaweed, seaweed_client, tmp_path_factory):
    """In place of the matrix's own, so that the `client` fixture gets such a proxy."""
    with contextlib.ExitStack() as stack:
        bucket = stack.enter_context(temporary_bucket(seaweed_client))
        formats = Opaque(), Parquet()
        for format in formats:
            key = folder_for(format) + format.file_name
            seaweed_client.put_object(Bucket=bucket, Key=key, Body=format.make(SIZE, 0))

        def start(**server):
            with pytest.MonkeyPatch.context() as patch:
                patch.setenv("AWS_ACCESS_KEY_ID", seaweed.access_key)
                patch.setenv("AWS_SECRET_ACCESS_KEY", seaweed.secret_key)
                with Tap(seaweed.url) as tap:
                    world = World(
                        tmp_path_factory.mktemp("frozen"),
                        seaweed_client,
                        tap.url,
                        bucket,
                        process=True,
                        keys={"trainer": TRAINER, "admin": KEYS["admin"]},
                    )
                    stack.callback(world.stop)
                    freeze(world, "run", map(folder_for, formats), prefetch=True)
                world.restart(server=server)
            return world

        yield start


@pytest.fixture(scope="module")
def plain_world(start_world):
    return start_world()


@pytest.fixture(scope="module")
def tls_world(start_world, certificates):
    return start_world(**certificates.server)


@pytest.mark.parametrize(("name", "door"), DOORS)
def test_a_client_reads_a_snapshot_with_the_origin_stopped(client, plain_world, name, door):
    client.folder, body = folder_for(client.format), client.format.make(SIZE, 0)
    with seen_through(plain_world, "run", door) as path:
        client.endpoint += path
        assert client.list_names() == [client.format.file_name]
        assert client.read() == client.format.content(body)
        if "Read a range" in EXAMPLES[name].steps:
            assert client.read("Read a range") == client.format.part(body)
