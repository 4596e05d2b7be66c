"""An Azure account with a hierarchical namespace looks like S3 to clients, jobs and snapshots."""

import asyncio
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from proxy.config.settings import OriginSettings
from proxy.errors import RequestError
from proxy.origin.azure.ordering import ordered_page
from proxy.origin.azure.origin import AzureOrigin
from proxy.origin.facade.cloud import Page, Query
from proxy.origin.inventory import find_version, take_inventory
from tests.origin.clouds.data_lake import BODY, DataLake, kinds_of, list_names
from tests.support.emulators import AZURE_ACCOUNT, AZURE_KEY, serving
from tests.support.job_client import JobClient
from tests.support.world import World

KEYS = sorted(["train.csv", "train-2/a", "val/a/b", *(f"train/{n:04}.jpg" for n in range(1200))])


@pytest.fixture
def lake():
    with serving(DataLake) as server:
        server.kinds = kinds_of(KEYS)
        url = f"{server.url}/{AZURE_ACCOUNT}"
        server.settings = {"provider": "azure", "url": url, "account": AZURE_ACCOUNT}
        server.settings |= {"key": AZURE_KEY, "retries": 0}
        yield server


@pytest.fixture
def world(lake, tmp_path):
    origins = {"lake": lake.settings | {"buckets": ("*",)}}
    world = World(tmp_path, lake, lake.url, "data", origins=origins)
    yield world
    world.stop()


@pytest.fixture
async def origin(lake):
    origin = AzureOrigin(OriginSettings(**lake.settings), "us")
    yield origin
    await origin.close()


@pytest.mark.parametrize("call", ["list_objects", "list_objects_v2"])
def test_a_listing_is_complete_in_s3s_order_and_has_no_directories(world, call):
    pages = world.s3.get_paginator(call).paginate
    assert [each["Key"] for each in pages(Bucket="data").search("Contents")] == KEYS
    level = pages(Bucket="data", Delimiter="/", PaginationConfig={"PageSize": 1})
    names = level.search("[Contents[].Key, CommonPrefixes[].Prefix][]")
    assert list(filter(None, names)) == ["train-2/", "train.csv", "train/", "val/"]


def test_a_new_worker_goes_on_from_a_marker_or_a_token(world):
    token = world.s3.list_objects_v2(Bucket="data", MaxKeys=5)["NextContinuationToken"]
    world.restart()
    page = world.s3.list_objects_v2(Bucket="data", MaxKeys=5, ContinuationToken=token)
    assert [each["Key"] for each in page["Contents"]] == KEYS[5:10]
    world.restart()
    page = world.s3.list_objects(Bucket="data", Prefix="train", Marker="train.csv", MaxKeys=5)
    assert [each["Key"] for each in page["Contents"]] == KEYS[2:7]


def test_a_directory_is_no_object(world):
    for answer in (world.head("train"), world.get("train"), world.get_range("train", 2, 4)):
        assert answer.status == 404
    assert world.request("DELETE", world.path("train")).status == 204


def test_the_account_key_reads_where_a_policy_blocks_shared_access_signatures(world):
    assert world.get("train.csv").served == ("MISS", BODY)


def test_a_job_takes_every_file(world, lake):
    lake.kinds = kinds_of(["train.csv", "train/a", "train/b/c"])
    assert JobClient(world).counts("prefetch", prefix="train") == {"done": 3}


async def test_jobs_and_snapshots_are_given_every_file(origin):
    assert [each.key async for page in origin.list("data", "") for each in page] == KEYS
    pages = take_inventory(origin, "data", "", versions=True)
    assert sorted([each.key async for page in pages for each in page]) == KEYS
    assert await find_version(origin, "data", "val", versions=True) is None
    assert (await find_version(origin, "data", "train.csv", versions=True)).key == "train.csv"


async def test_the_library_goes_through_the_forward_proxy(lake):
    """The stand-in takes whole URLs too, so it can be the proxy of a port where nothing listens."""
    changes = {"url": f"http://127.0.0.1:1/{AZURE_ACCOUNT}", "proxy": lake.url}
    origin = AzureOrigin(OriginSettings(**lake.settings | changes), "us")
    try:
        assert [it.key async for page in origin.list("data", "val") for it in page] == ["val/a/b"]
    finally:
        await origin.close()


async def in_order(kinds, query, *, heeds_start=True):
    """All the names, and how many of Azure's pages they took."""
    asked = []

    async def fetch(query, marker):
        asked.append(query)
        start = marker or query.start * heeds_start
        names, marker = list_names(kinds, query.prefix, query.delimiter, start, limit)
        blobs = [SimpleNamespace(key=name) for name in names if kinds.get(name) == "file"]
        return Page(blobs, [name for name in names if name.endswith("/")], marker)

    names, token, limit = [], "", query.limit
    while True:
        page = await ordered_page(fetch, query, token)
        names += sorted([*(blob.key for blob in page.blobs), *page.prefixes])
        if not (token := page.token):
            return names, len(asked)


PATHS = st.lists(st.text("a-.0", min_size=1, max_size=2), min_size=1, max_size=3).map("/".join)


@settings(max_examples=400)
@given(
    keys=st.sets(PATHS, min_size=8, max_size=40),
    query=st.builds(
        Query,
        st.sampled_from(["", "", "a", "a/"]),
        st.sampled_from(["", "/"]),
        st.just("") | PATHS,
        st.integers(1, 5),
    ),
    heeds_start=st.booleans(),
)
def test_any_tree_is_listed_in_order_from_any_start(keys, query, heeds_start):
    kinds, expected = kinds_of(keys), set()
    for key in kinds:
        if kinds[key] == "file" and key.startswith(query.prefix):
            end = key.find("/", len(query.prefix)) + 1 if query.delimiter else 0
            expected.add(key[: end or None])
    names, _ = asyncio.run(in_order(kinds, query, heeds_start=heeds_start))
    assert names == sorted(name for name in expected if name > query.start)


async def test_a_detour_is_not_listed_twice():
    keys = [f"{folder}/{number:03}" for folder in ("a-b", "a") for number in range(300)]
    names, pages = await in_order(kinds_of(keys), Query("", limit=10))
    assert names == keys
    assert pages < 70


@pytest.mark.parametrize("token", ["ordered:x", 'ordered:["",[]]'])
async def test_a_damaged_token_is_refused(token):
    with pytest.raises(RequestError, match="not one of ours"):
        await ordered_page(None, Query(""), token)
