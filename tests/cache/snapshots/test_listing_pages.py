"""What a listing through a snapshot asks of the origin and of the disk, and what it refuses."""

import sys
from functools import partial

import pytest

from proxy.cache.snapshots.listing import list_objects, list_pages
from proxy.config.settings import OriginSettings
from proxy.errors import RequestError
from proxy.origin.protocol import Call
from proxy.origin.registry import origin_class
from tests.support.listings import FROZEN_SIZE, expected_entries, read_listing, snapshot_of

MANY = [f"train/{folder}/{number:04}" for folder in "abc" for number in range(3000)]


@pytest.fixture
async def origin(scripted):
    scripted.create_bucket("data")
    settings = OriginSettings(url=scripted.url, region="us-east-1", retries=0)
    made = origin_class(settings.provider)(settings, "scripted")
    yield made
    await made.close()


@pytest.fixture
def snapshot(tmp_path):
    return snapshot_of(tmp_path, "data", ["train/"], MANY)


@pytest.fixture
def listing(snapshot, origin):
    return partial(read_listing, partial(list_objects, snapshot, origin), "data")


async def test_a_frozen_prefix_is_listed_without_the_origin(listing, scripted):
    assert await listing({"prefix": "train/"}) == [(key, FROZEN_SIZE) for key in MANY]
    assert await listing({"prefix": "train/", "max-keys": "0"}) == []
    assert await listing({"prefix": "train/absent"}) == []
    assert not scripted.calls


async def test_a_listing_of_other_keys_is_left_to_the_caller(snapshot, origin):
    assert await list_objects(snapshot, origin, Call("GET", "data", "", [("prefix", "v")])) is None


async def test_large_folders_are_skipped(listing, snapshot, monkeypatch):
    read_page, rows = snapshot.page, []

    def counted(*arguments):
        rows.extend(page := read_page(*arguments))
        return page

    monkeypatch.setattr(snapshot, "page", counted)
    listed = await listing({"prefix": "train/", "delimiter": "/"})
    assert listed == [("train/a/", None), ("train/b/", None), ("train/c/", None)]
    assert len(rows) < 1100


async def test_frozen_keys_are_skipped_at_the_origin(listing, snapshot, origin, scripted):
    for key in ["a", *MANY, "z"]:
        scripted.put("data", key, b"1")
    expected = [("a", 1), *[(key, FROZEN_SIZE) for key in MANY], ("z", 1)]
    assert await listing({"list-type": "2"}) == expected
    assert len(scripted.calls) <= 4

    scripted.forget_calls()
    pages = list_pages(snapshot, origin, "data", "")
    assert [(each.key, each.attributes.size) async for page in pages for each in page] == expected
    assert len(scripted.calls) <= 4


async def test_the_origins_refusal_is_passed_on(snapshot, origin):
    answer = await list_objects(snapshot, origin, Call("GET", "absent", ""))
    assert answer.status == 404
    assert b"NoSuchBucket" in b"".join([chunk async for chunk in answer.body])


@pytest.mark.parametrize("delimiter", [chr(sys.maxunicode), "\ud7ff", "\0"], ids=ascii)
async def test_any_character_can_be_the_delimiter(origin, tmp_path, delimiter):
    keys = [f"{top}{delimiter}{number}" for top in ("", "a", "b") for number in range(9)]
    snapshot = snapshot_of(tmp_path, "data", [""], keys)
    query = {"delimiter": delimiter, "max-keys": "1", "encoding-type": "url"}
    listed = await read_listing(partial(list_objects, snapshot, origin), "data", query)
    assert listed == expected_entries(dict.fromkeys(keys), "", delimiter)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("max-keys", "-1", "max-keys"),
        ("encoding-type", "hex", "encoding-type"),
        ("continuation-token", "é", "token"),
        ("continuation-token", "YQ==", "token"),
        ("start-after", "\udcff", "UTF-8"),
    ],
    ids=ascii,
)
async def test_a_bad_argument_is_refused(listing, name, value, cause):
    with pytest.raises(RequestError, match=f"InvalidArgument.*{cause}"):
        await listing({"list-type": "2", "prefix": "train/", name: value})
