"""A directory written by each released format opens whole. Never edit one: add the next."""

import shutil
from pathlib import Path

import pytest

from proxy.freshness.attributes import Attributes
from proxy.origin.protocol import ObjectRef
from proxy.origin.ranges import Span
from proxy.store.disk.directory import FORMAT
from proxy.store.eviction.pins import Pin
from proxy.store.properties import PropertyFile
from tests.support.stores import opened_store


@pytest.mark.parametrize("number", range(1, FORMAT + 1))
async def test_a_directory_of_each_format_opens_whole(tmp_path, number):
    shutil.copytree(Path(__file__).with_name("formats") / str(number), tmp_path / "cache")
    async with opened_store(tmp_path / "cache") as store:
        await check_whole(store)


async def check_whole(store):
    entry = store.catalog.lookup(ObjectRef("data", "train/é.txt"))
    assert entry.facts.attributes == Attributes(5000, "v1", "abc", crc32c="0a0b0c0d")
    assert entry.headers == [("ETag", '"abc"'), ("x-amz-meta-owner", "vision")]
    assert await store.read(entry, Span(0, 4096), rehash=True) == b"warmget\n" * 512
    assert await store.read(entry, Span(4096, 5000), rehash=True) == b"warmget\n" * 113
    assert store.volume.pins.all() == [Pin("data", "val/")]
    assert PropertyFile(store.volume).buckets() == {
        "data": {"versioning.synchronize": True, "versioning.max_age": 30}
    }
