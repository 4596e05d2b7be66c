"""AIStore's shard reader, on shards from webdataset's writer. Run by `make test-torch`."""

import io

from aistore.pytorch import AISShardReader
from aistore.sdk import Object
from aistore.sdk.archive_config import ArchiveConfig
from webdataset import TarWriter


def test_the_shard_reader_yields_every_sample_and_counts_members(bucket, put, monkeypatch):
    samples = {f"größe{n:02}": {"bin": bytes([n]) * 700, "cls": b"%d" % n} for n in range(12)}
    for shard in range(3):
        with TarWriter(out := io.BytesIO(), encoder=False) as writer:
            for key in list(samples)[shard::3]:
                writer.write({"__key__": key, **samples[key]})
        put(f"train/{shard}.tar", out.getvalue())
    reader = AISShardReader(bucket, prefix_map={bucket: "train/"})

    assert {key: dict(parts) for key, parts in reader} == samples
    # In version 2.0, `len` asks each shard for a `bucket`, which the SDK's objects do not have.
    monkeypatch.setattr(Object, "bucket", bucket, raising=False)
    assert len(reader) == 2 * len(samples)
    one = bucket.object("train/1.tar").get_reader(ArchiveConfig(archpath="größe04.bin"))
    assert one.read_all() == samples["größe04"]["bin"]
