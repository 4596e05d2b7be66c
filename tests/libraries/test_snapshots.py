"""What a snapshot does for a job: one version of its dataset, with or without the origin."""

import pytest

from tests.libraries.dataset import Dataset
from tests.libraries.table import LIBRARIES, PART_LENGTH, parts_of
from tests.support.freezing import freeze, seen_through
from tests.support.seaweed import temporary_bucket
from tests.support.signing import KEYS
from tests.support.tap import Tap
from tests.support.world import World

OLD_FIRST, NEW_SECOND = parts_of(1)[0], parts_of(2)[1]
DOORS = [
    (name, door)
    for name, library in LIBRARIES.items()
    for door in ("endpoint", "property")
    if library.takes_endpoint_path or door == "property"
]


def snapshot_of(dataset):
    return f"of-{dataset.prefix.strip('/')}"


def freeze_dataset(world, dataset):
    freeze(world, snapshot_of(dataset), [dataset.prefix], prefetch=True)


@pytest.fixture(scope="module")
def frozen(seaweed, seaweed_client, tmp_path_factory):
    """A proxy with a prefetched snapshot of each library's dataset, whose origin has stopped."""
    key = {"access_key": seaweed.access_key, "secret_key": seaweed.secret_key}
    with temporary_bucket(seaweed_client) as bucket, Tap(seaweed.url) as tap:
        world = World(
            tmp_path_factory.mktemp("frozen"),
            seaweed_client,
            tap.url,
            bucket,
            process=True,
            server={"workers": 2},
            keys={"trainer": key, "admin": KEYS["admin"]},
        )
        try:
            datasets = {
                name: Dataset(each, world.origin, bucket) for name, each in LIBRARIES.items()
            }
            for dataset in datasets.values():
                dataset.write(1)
                freeze_dataset(world, dataset)
            tap.stop()
            yield world, datasets
        finally:
            world.stop()


@pytest.fixture(scope="module", params=["running", "restarted"])
def without_origin(frozen, request):
    if request.param == "restarted":
        frozen[0].restart()
    return frozen


def test_without_a_snapshot_a_cached_dataset_needs_the_origin(without_origin):
    world, datasets = without_origin
    with pytest.raises(world.s3.exceptions.ClientError, match="BadGateway"):
        world.s3.list_objects_v2(Bucket=world.bucket, Prefix=datasets["minio"].prefix)


@pytest.mark.parametrize(("name", "door"), DOORS)
def test_a_library_reads_its_snapshot_with_the_origin_stopped(without_origin, name, door):
    world, datasets = without_origin
    with seen_through(world, snapshot_of(datasets[name]), door) as path:
        assert datasets[name].generation_at(world.url + path) == 1


@pytest.mark.parametrize("name", ["PyTorch distributed checkpoint"])
def test_a_half_loaded_checkpoint_is_one_version_after_a_rewrite(dataset, world):
    dataset.write(1)
    freeze_dataset(world, dataset)
    endpoint = f"{world.url}/_/snapshot/{snapshot_of(dataset)}"
    assert dataset.read(endpoint, names=["0"]) == OLD_FIRST

    dataset.write(2)
    assert dataset.generation_at(f"{world.url}/_/latest") == 2
    assert dataset.generation_at(endpoint) == 1


@pytest.mark.parametrize("name", ["PyTorch distributed checkpoint"])
@pytest.mark.parametrize("versioned", [True, False], ids=["versioned", "unversioned"])
def test_a_half_cached_checkpoint_is_never_mixed(name, world, versioned):
    with temporary_bucket(world.origin, versioned=versioned) as bucket:
        dataset = Dataset(LIBRARIES[name], world.origin, bucket)
        dataset.write(1)
        freeze(world, snapshot_of(dataset), [dataset.prefix], bucket=bucket)
        endpoint = f"{world.url}/_/snapshot/{snapshot_of(dataset)}"
        assert dataset.read(endpoint, names=["0"]) == OLD_FIRST

        dataset.write(2)
        if versioned:
            assert dataset.generation_at(endpoint) == 1
        else:
            from torch.distributed.checkpoint import CheckpointException

            with pytest.raises(CheckpointException, match="Conflict"):
                dataset.read(endpoint)


@pytest.mark.parametrize("name", ["Zarr"])
def test_a_sparse_array_is_one_version_after_a_rewrite(dataset, world):
    empty = [0] * PART_LENGTH  # Zarr stores no object for such a chunk
    dataset.write_parts([OLD_FIRST, empty])
    freeze_dataset(world, dataset)

    dataset.write_parts([empty, NEW_SECOND])
    assert dataset.read(f"{world.url}/_/snapshot/{snapshot_of(dataset)}") == empty + OLD_FIRST


@pytest.mark.parametrize("name", ["Zarr"])
def test_a_lost_chunk_is_an_error_and_not_an_empty_one(dataset, world):
    dataset.write_parts([OLD_FIRST])
    freeze(world, snapshot_of(dataset), [dataset.prefix])

    dataset.write_parts([[0] * PART_LENGTH])
    with pytest.raises(OSError, match="Conflict"):
        dataset.read(f"{world.url}/_/snapshot/{snapshot_of(dataset)}")
