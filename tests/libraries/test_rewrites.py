"""Rewrites out of band that can mislead a job, though each response is one whole version."""

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from deltalake.exceptions import DeltaError

from tests.clients.runners import run_process, run_python
from tests.libraries.table import PART_LENGTH, parts_of
from tests.support.payloads import payload

OLD_FIRST, NEW_SECOND = parts_of(1)[0], parts_of(2)[1]


def using(name):
    return pytest.mark.parametrize("name", [name])


@using("pyarrow.dataset")
def test_a_csv_is_not_cut_to_the_listed_size_of_its_successor(dataset, world):
    dataset.replace({"rows.csv": b"y\n111111\n222222\n333333\n"})
    assert dataset.read(world.url) == [111111, 222222, 333333]

    dataset.replace({"rows.csv": b"y\n7\n8\n9\n6\n5\n"})
    assert run_python(dataset.code(world.url))["y"].to_pylist() == [7, 8, 9, 6, 5]


@using("S3MapDataset by ranges")
def test_a_sample_is_not_padded_to_the_listed_size_of_its_successor(dataset, world):
    for body in (b"AAAA", b"BBBBBBBB"):
        dataset.replace({"sample": body})
        assert run_python(dataset.code(world.url)) == [body]


@using("s3fs glob")
def test_a_read_that_is_conditional_on_the_listed_etag_gets_the_new_bytes(dataset, world):
    for body in (b"AAAA", b"BBBB"):  # only the ETag tells them apart
        dataset.replace({"sample": body})
        assert run_python(dataset.code(world.url)) == [body]


@using("s3fs glob")
def test_aws_s3_sync_gets_the_new_bytes_of_a_large_object(dataset, world, tmp_path):
    source = f"s3://{dataset.bucket}/{dataset.prefix}"
    for seed in (1, 2):
        body, folder = payload(20 * 2**20, seed), tmp_path / str(seed)
        dataset.replace({"large": body})
        done = run_process("sh", f"aws --endpoint-url {world.url} s3 sync {source} '{folder}'")
        assert done.returncode == 0, done.stderr
        assert (folder / "large").read_bytes() == body


@using("PyTorch distributed checkpoint")
def test_a_half_cached_checkpoint_is_mixed_until_it_is_validated(dataset, world, validate):
    dataset.write(1)
    assert dataset.read(world.url, names=["0"]) == OLD_FIRST

    dataset.write(2)
    assert dataset.read(world.url) == OLD_FIRST + NEW_SECOND
    validate()
    assert dataset.generation_at(world.url) == 2


@using("Zarr")
def test_a_sparse_array_is_mixed_until_it_is_validated(dataset, world, validate):
    empty = [0] * PART_LENGTH  # Zarr stores no object for such a chunk
    dataset.write_parts([OLD_FIRST, empty])
    assert dataset.read(world.url) == empty + OLD_FIRST

    dataset.write_parts([empty, NEW_SECOND])
    assert dataset.read(world.url) == OLD_FIRST + NEW_SECOND
    validate()
    assert dataset.read(world.url) == empty + NEW_SECOND


@using("deltalake")
def test_a_recreated_delta_table_fails_until_it_is_validated(dataset, world, validate, tmp_path):
    def create(folder, commits):
        for number in commits:
            write_deltalake(folder, pa.table({"y": [number]}), mode="append")
        DeltaTable(folder).create_checkpoint()
        dataset.upload(folder)

    create(tmp_path / "old", [1, 2, 3])
    assert dataset.read(world.url) == [1, 2, 3]

    create(tmp_path / "new", [4])
    with pytest.raises(DeltaError, match="_last_checkpoint"):
        dataset.read(world.url)
    validate()
    assert dataset.read(world.url) == [4]
