"""AIStore's PyTorch datasets feed a real DataLoader. Run by `make test-torch`."""

import pytest
from aistore.pytorch import AISIterDataset, AISMapDataset
from aistore.sdk import Client
from torch.utils.data import DataLoader


@pytest.mark.parametrize("dataset_type", [AISMapDataset, AISIterDataset])
def test_an_epoch_yields_each_sample_once_and_caches_it(
    make_world, seaweed_bucket, put, dataset_type
):
    samples = {f"train/{number:02}": bytes([number]) * 1000 for number in range(12)}
    for key, body in {**samples, "test/00": b"left out"}.items():
        put(key, body)
    world = make_world(seaweed_bucket, process=True)
    bucket = Client(world.url).bucket(seaweed_bucket, "aws")
    dataset = dataset_type(bucket, prefix_map={bucket: "train/"})

    loader = DataLoader(dataset, batch_size=4, num_workers=2)
    epoch = [pair for names, bodies in loader for pair in zip(names, bodies, strict=True)]

    assert sorted(epoch) == sorted(samples.items())
    assert {world.get(key).cache for key in samples} == {"HIT"}
