"""Random listings through a snapshot, compared with SeaweedFS's own of what they should hold."""

import random

import pytest

from tests.support.freezing import freeze, seen_through
from tests.support.listings import random_cut, random_keys
from tests.support.scale import SCALE
from tests.support.seaweed import temporary_bucket


@pytest.fixture
def real_world(make_world, seaweed_client):
    """On a new bucket, since SeaweedFS goes on listing the folders that other tests emptied."""
    with temporary_bucket(seaweed_client) as bucket:
        yield make_world(bucket)


def listing(client, operation, page_size=1000, **arguments):
    """The objects and common prefixes, page after page."""
    pages = client.get_paginator(operation).paginate(
        **arguments, PaginationConfig={"PageSize": page_size}
    )
    entries = []
    for page in pages:
        found = [(each["Key"], each["Size"], each["ETag"]) for each in page.get("Contents", [])]
        found += [(each["Prefix"],) for each in page.get("CommonPrefixes", [])]
        assert len(found) <= page_size
        entries += sorted(found)
    return entries


@pytest.mark.parametrize(
    ("door", "prefixes"),
    [("endpoint", ("",)), ("endpoint", ("a/", "b/a", "é")), ("property", ("a-", "a/b/", "b/"))],
    ids=["the whole bucket", "spanning", "spanning, by the property"],
)
def test_a_snapshot_lists_as_seaweed_lists_the_same_objects(
    real_world, seaweed_client, door, prefixes
):
    rng, world = random.Random(repr(prefixes)), real_world
    old, new = random_keys(rng, 80), random_keys(rng, 40)
    for key in old:
        seaweed_client.put_object(Bucket=world.bucket, Key=key, Body=key.encode())
    freeze(world, "run", prefixes)
    shown = {key: key.encode() for key in old}
    for key in new:
        seaweed_client.put_object(Bucket=world.bucket, Key=key, Body=b"new")
        if not key.startswith(prefixes):
            shown[key] = b"new"
    for key in rng.sample(old, 30):
        if key.startswith(prefixes):
            seaweed_client.delete_object(Bucket=world.bucket, Key=key)

    frozen = [key for key in old if key.startswith(prefixes)]
    compared = 0
    with temporary_bucket(seaweed_client) as twin, seen_through(world, "run", door) as path:
        for key, body in shown.items():
            seaweed_client.put_object(Bucket=twin, Key=key, Body=body)
        client = world.client(path)
        for _ in range(40 * SCALE):
            operation = rng.choice(["list_objects", "list_objects_v2"])
            prefix, size = random_cut(rng, frozen), rng.choice([2, 5, 17, 1000])
            asked = {"Prefix": prefix, "Delimiter": rng.choice(["", "/", "/", "-", "/a"])}
            ours = listing(client, operation, size, Bucket=world.bucket, **asked)
            assert ours == seaweeds(seaweed_client, operation, twin, **asked), (asked, size)
            compared += len(ours)
    assert compared > 100


def seaweeds(client, operation, bucket, **asked):
    """In key order, which SeaweedFS does not keep. It also knows no delimiter but `/`."""
    prefix, delimiter = asked["Prefix"], asked["Delimiter"]
    if delimiter in ("", "/"):
        return sorted(listing(client, operation, Bucket=bucket, **asked))
    entries = set()
    for entry in listing(client, operation, Bucket=bucket, Prefix=prefix):
        folder, cut, _ = entry[0].removeprefix(prefix).partition(delimiter)
        entries.add((prefix + folder + cut,) if cut else entry)
    return sorted(entries)
