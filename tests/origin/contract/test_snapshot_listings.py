"""A listing that spans frozen and other keys is whole and in order, on every backend."""

import random
from functools import partial

from proxy.cache.snapshots.listing import list_objects, list_pages
from tests.support.listings import (
    FROZEN_SIZE,
    expected_entries,
    random_cut,
    random_keys,
    read_listing,
    snapshot_of,
)
from tests.support.scale import SCALE

PREFIXES = ("a/a", "ab/", "b/a/", "b/b/", "gone/x/", "new/x/")


async def test_random_listings_have_the_frozen_keys_and_the_rest(backend, origin, tmp_path):
    rng = random.Random(1)
    current = [*random_keys(rng, 70), "new/x/1"]
    for key in current:
        backend.put(key, b"new")
    frozen = [key for key in [*random_keys(rng, 70), "gone/x/1"] if key.startswith(PREFIXES)]
    snapshot = snapshot_of(tmp_path, backend.bucket, PREFIXES, frozen)
    sizes = {key: 3 for key in current if not key.startswith(PREFIXES)}
    sizes |= dict.fromkeys(frozen, FROZEN_SIZE)

    for _ in range(30 * SCALE):
        prefix = random_cut(rng, PREFIXES)
        delimiter = rng.choice(["", "/", "/", "-", "b/"])
        after = rng.choice(["", random_cut(rng, list(sizes)), rng.choice(list(sizes))])
        query = {"prefix": prefix, "delimiter": delimiter, "max-keys": rng.choice(["2", "9", "99"])}
        query |= rng.choice([{"marker": after}, {"list-type": "2", "start-after": after}])
        query |= rng.choice([{}, {"encoding-type": "url"}])
        listed = await read_listing(partial(list_objects, snapshot, origin), backend.bucket, query)
        assert listed == expected_entries(sizes, prefix, delimiter, after), query

        pages = list_pages(snapshot, origin, backend.bucket, prefix, start_after=after)
        listed = [(each.key, each.attributes.size) async for page in pages for each in page]
        assert listed == expected_entries(sizes, prefix, after=after), query
