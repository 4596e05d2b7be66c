"""Random keys and listings, and what S3's documentation says that those listings hold."""

import contextlib
from urllib.parse import unquote_plus
from xml.etree import ElementTree

from proxy.origin.protocol import Call
from proxy.store.snapshots.builder import SnapshotBuilder
from proxy.store.snapshots.model import FrozenObject
from proxy.store.snapshots.snapshot import Snapshot

FROZEN_SIZE = 7
# Several sort before `/`. No object has a folder's name, which SeaweedFS cannot store.
_FOLDERS = ["a", "a-b", "ab", "b", "é &"]
_NAMES = ["a.txt", "a-b.txt", "a+1", "ab0", "b <%41>", "c", "c-1", "日本"]


def random_keys(rng, count):
    paths = ([*rng.choices(_FOLDERS, k=rng.randrange(4)), rng.choice(_NAMES)] for _ in range(count))
    return sorted({"/".join(path) for path in paths})


def random_cut(rng, keys):
    """The beginning of one of the keys, most often a short one."""
    key = rng.choice(keys)
    return key[: rng.choice([0, 1, 2, key.rfind("/") + 1, rng.randint(0, len(key))])]


def expected_entries(sizes, prefix="", delimiter="", after=""):
    """Each key with its size, and each common prefix with None."""
    found = {}
    for key, size in sizes.items():
        if key.startswith(prefix):
            rest = key.removeprefix(prefix)
            if delimiter and delimiter in rest:
                found[prefix + rest.split(delimiter)[0] + delimiter] = None
            else:
                found[key] = size
    return [(name, found[name]) for name in sorted(found) if name > after]


def snapshot_of(folder, bucket, prefixes, keys):
    """A snapshot that no server knows of."""
    with contextlib.closing(SnapshotBuilder(folder, bucket, tuple(sorted(prefixes)))) as builder:
        builder.add([FrozenObject(key, FROZEN_SIZE, "e", "2025-01-01T12:00:00Z") for key in keys])
        builder.finish("frozen", 0)
        return Snapshot(builder.path)


async def read_listing(answer_to, bucket, query):
    """Follow a listing to its end. Returns its entries, as `expected_entries` does."""
    entries = []
    while True:
        answer = await answer_to(Call("GET", bucket, "", list(query.items())))
        body = b"".join([chunk async for chunk in answer.body])
        assert answer.status == 200, body
        root = ElementTree.fromstring(body)
        decode = unquote_plus if "encoding-type" in query else str
        page = [
            (decode(each.findtext("{*}Key")), int(each.findtext("{*}Size")))
            for each in root.findall("{*}Contents")
        ]
        page += [(decode(each.text), None) for each in root.findall("{*}CommonPrefixes/{*}Prefix")]
        entries += sorted(page)
        if root.findtext("{*}IsTruncated") == "false":
            return entries
        assert len(page) == int(query.get("max-keys", 1000))
        if "list-type" in query:
            query = query | {"continuation-token": root.findtext("{*}NextContinuationToken")}
        else:
            query = query | {"marker": decode(root.findtext("{*}NextMarker"))}
