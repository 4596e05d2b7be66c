"""The contract of every origin, with a real cluster as the origin."""

from contextlib import closing
from functools import partial

import pytest
import xxhash

from proxy.origin.protocol import ObjectRef
from tests.aistore.sides import Side
from tests.origin.contract.conftest import AIS, Backend, world  # noqa: F401
from tests.origin.contract.test_inventory import (  # noqa: F401
    test_an_inventory_has_each_object_once_and_as_it_is_found_alone,
)
from tests.origin.contract.test_origin import *  # noqa: F403
from tests.origin.contract.test_s3_clients import *  # noqa: F403
from tests.origin.contract.test_snapshot_commands import *  # noqa: F403
from tests.origin.contract.test_snapshot_listings import *  # noqa: F403
from tests.support.job_client import JobClient


@pytest.fixture(params=["ais", "aws"])
def backend(request, cluster, put_through):
    bucket = request.getfixturevalue("own_bucket" if request.param == "ais" else "cloud_bucket")
    settings = {"provider": "ais", "url": cluster.gateway.url}
    made = Backend(settings, bucket, partial(put_through, bucket, request.param), **AIS)
    is_own = request.param == "ais"  # only a cloud keeps user metadata for the cluster
    return made._replace(lost_labels=(*made.lost_labels, "Metadata")) if is_own else made


def test_a_long_listing_is_paged(world, backend, monkeypatch):  # noqa: F811
    monkeypatch.setattr("proxy.origin.ais.listing.PAGE_KEYS", 7)
    keys = ["train-2/0", "train.csv", *(f"train/{number:02}" for number in range(30)), "trainer"]
    for key in keys:
        backend.put(key, b"x")
    assert JobClient(world).counts("prefetch", prefix="train") == {"done": len(keys)}
    pages = world.s3.get_paginator("list_objects_v2").paginate(
        Bucket=backend.bucket, PaginationConfig={"PageSize": 4}
    )
    assert sorted(each["Key"] for page in pages for each in page["Contents"]) == keys


def test_validation_sees_a_change_and_a_delete(world, backend, cluster):  # noqa: F811
    backend.put("key", b"old")
    assert world.get("key").served == ("MISS", b"old")
    assert world.get("key", "latest").served == ("VALIDATED", b"old")
    backend.put("key", b"")
    assert world.get("key", "latest").served == ("REFRESHED", b"")
    Side(cluster.gateway.url).request("DELETE", f"/s3/{backend.bucket}/key")
    assert world.get("key", "latest").status == 404


async def test_a_download_has_the_clusters_checksum(origin, backend):
    backend.put("key", b"body")
    with closing(await origin.get(ObjectRef(backend.bucket, "key"))) as download:
        assert ("xxhash64", xxhash.xxh64_hexdigest(b"body")) in download.info.digests


@pytest.mark.parametrize("backend", ["aws"], indirect=True)
def test_what_is_done_at_the_cloud_is_seen_through_the_cluster(world, seaweed_client):  # noqa: F811
    put = partial(seaweed_client.put_object, Bucket=world.bucket)
    put(Key="train/", Body=b"")
    put(Key="train/a", Body=b"old")
    assert JobClient(world).counts("prefetch") == {"done": 1}
    put(Key="train/a", Body=b"new")
    assert world.get("train/a", "latest").served == ("REFRESHED", b"new")
    seaweed_client.delete_object(Bucket=world.bucket, Key="train/a")
    assert world.get("train/a", "latest").status == 404
