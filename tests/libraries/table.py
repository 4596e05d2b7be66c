"""The training libraries: how to write a dataset for each, and how to read it back.

Every dataset holds two parts, each a list of numbers. It is written to a local folder, and read by
the library's example in docs/clients.md. Libraries are imported late, so that a test of one does
not wait for them all.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from tests.clients.manual import LIBRARY_EXAMPLES
from tests.clients.runners import run_python

PART_LENGTH = 20_000


def parts_of(generation):
    """No two generations share a number, and a later one has more digits and so larger files."""
    first = 100_000 * 10**generation
    starts = (first, first + PART_LENGTH)
    return [list(range(start, start + PART_LENGTH)) for start in starts]


# Writing


def _write_json(folder, parts):
    for index, part in enumerate(parts):
        (folder / f"{index}.json").write_text(json.dumps(part))


def _write_csv(folder, parts):
    for index, part in enumerate(parts):
        pyarrow.csv.write_csv(pa.table({"y": part}), folder / f"{index}.csv")


def _write_parquet(folder, parts):
    for index, part in enumerate(parts):
        pyarrow.parquet.write_table(pa.table({"y": part}), folder / f"{index}.parquet")


def _write_delta(folder, parts):
    from deltalake import write_deltalake

    for part in parts:
        write_deltalake(folder, pa.table({"y": part}), mode="append")


def _write_lance(folder, parts):
    import lance

    lance.write_dataset(pa.table({"y": _joined(parts)}), folder, max_rows_per_file=PART_LENGTH)


def _write_zarr(folder, parts):
    import numpy
    import zarr

    zarr.create_array(folder, data=numpy.array(_joined(parts)), chunks=(PART_LENGTH,))


def _write_shards(folder, parts):
    from webdataset import TarWriter

    for index, part in enumerate(parts):
        with TarWriter(str(folder / f"{index}.tar")) as shard:
            shard.write({"__key__": str(index), "json": part})


def _write_checkpoint(folder, parts):
    import torch
    import torch.distributed.checkpoint as dcp

    state = {str(index): torch.tensor(part) for index, part in enumerate(parts)}
    dcp.save(state, storage_writer=dcp.FileSystemWriter(folder, single_file_per_rank=False))


def _write_safetensors(folder, parts):
    import torch
    from safetensors.torch import save_file

    for index, part in enumerate(parts):
        save_file({str(index): torch.tensor(part)}, folder / f"{index}.safetensors")


# Reading: each runs an example, and returns the numbers that it yields


def _joined(parts):
    return [number for part in parts for number in part]


def _read_bodies(code):
    return _joined(json.loads(body) for body in run_python(code))


def _read_table(code):
    return run_python(code)["y"].to_pylist()


def _read_rows(code):
    return _joined(batch["y"] for batch in run_python(code).iter(PART_LENGTH))


def _read_array(code):
    return run_python(code).tolist()


def _read_samples(code):
    return _joined(json.loads(sample["json"]) for sample in run_python(code))


def _read_tensors(code):
    return _joined(tensor.tolist() for tensor in run_python(code).values())


def _read_checkpoint(code, names=("0", "1")):
    import torch

    state = {name: torch.zeros(PART_LENGTH, dtype=torch.int64) for name in names}
    run_python(code, state=state)
    return _joined(tensor.tolist() for tensor in state.values())


@dataclass(frozen=True)
class Library:
    code: str
    write: Callable
    read: Callable
    lists: bool = True
    takes_endpoint_path: bool = True


def _entry(heading, write, read, **traits):
    return {heading: Library(LIBRARY_EXAMPLES[heading], write, read, **traits)}


LIBRARIES = {
    **_entry("Hugging Face datasets", _write_parquet, _read_rows),
    **_entry("pyarrow.dataset", _write_csv, _read_table),
    **_entry("s3fs glob", _write_json, _read_bodies),
    **_entry("DuckDB", _write_parquet, _read_table),
    **_entry("deltalake", _write_delta, _read_table),
    **_entry("Lance", _write_lance, _read_table),
    **_entry("Zarr", _write_zarr, _read_array, lists=False),
    **_entry("WebDataset", _write_shards, _read_samples, lists=False),
    **_entry("minio", _write_json, _read_bodies, takes_endpoint_path=False),
    **_entry("S3MapDataset", _write_json, _read_bodies),
    "S3MapDataset by ranges": Library(
        LIBRARY_EXAMPLES["S3MapDataset"].replace("sequential()", "range_based()"),
        _write_json,
        _read_bodies,
    ),
    **_entry("PyTorch distributed checkpoint", _write_checkpoint, _read_checkpoint, lists=False),
    **_entry("Run:ai Model Streamer", _write_safetensors, _read_tensors),
}
