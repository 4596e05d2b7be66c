import asyncio
import random
from bisect import bisect_right
from datetime import UTC, datetime, timedelta

import pytest

from proxy.errors import OriginError
from proxy.freshness.attributes import Attributes
from proxy.origin.inventory import HistoryUnknownError, VersionsRefusedError, find_version
from proxy.origin.protocol import Listed, ListingPage
from tests.support.memory_s3 import error_reply
from tests.support.script import Status

START = datetime(2025, 3, 1, tzinfo=UTC)
ALPHABETS = ["01", "0123456789abcdef", "ab/.", "a +%&<\r'", "aé中\ud7ff\ue000\U0001f600\U0010ffff"]
NAMES = {
    "numbered": lambda number, _: f"sample-{number:07}.bin",
    "unpadded": lambda number, _: f"{number}.jpg",
    "hex": lambda _, rng: f"{rng.getrandbits(128):032x}",
    "long common prefix": lambda number, _: "the/quick-brown_Fox" * 20 + f"{number:09}",
    "folders": lambda number, _: f"n{(number // 70) ** 3 % 99991:08}/{number}.JPEG",
    "skewed": lambda _, rng: f"{int(rng.paretovariate(0.3) * 1000):030}",
    "Chinese": lambda _, rng: "".join(chr(0x4E00 + rng.randrange(5000)) for _ in range(4)),
}


def keys_of(objects):
    return [listed.key for listed in objects]


def starts(scripted):
    """The requests that began a range."""
    return [
        call
        for call in scripted.calls
        if {"start-after", "key-marker"} & set(call.query) and "version-id-marker" not in call.query
    ]


def fill(scripted, count=400):
    scripted.page_keys = 5
    keys = [f"{number:04}" for number in range(count)]
    for key in keys:
        scripted.put("data", key, b"")
    return keys


@pytest.mark.parametrize("seed", range(10))
async def test_random_histories_are_listed_exactly(scripted, origin, take, seed):
    rng = random.Random(seed)
    alphabet = ALPHABETS[seed % len(ALPHABETS)]
    names = ["p/" + "".join(rng.choices(alphabet, k=rng.randrange(12))) for _ in range(300)]
    scripted.create_bucket("data", versioned=True)
    scripted.page_keys = rng.randint(3, 9)
    now, then = {}, {}
    for step in range(600):
        key, at = rng.choice([*names, "p", "q"]), START + timedelta(seconds=step // 20)
        if rng.random() < 0.25:
            scripted.delete("data", key, at=at)
            now.pop(key, None)
        else:
            stored = scripted.put("data", key, bytes(step), at=at)
            now[key] = key, step, stored.etag.strip('"'), stored.version
        if step == 399:
            then, as_of = dict(now), at

    for wanted, options in ((now, {}), (then, {"as_of": as_of})):
        found = await take("p/", versions=True, **options)
        facts = [(it.key, it.attributes.size, it.etag, it.attributes.version) for it in found]
        assert facts == [wanted[key] for key in sorted(wanted) if key.startswith("p/")]
        for key in names[:8]:
            one = await find_version(origin, "data", key, versions=True, **options)
            assert (one and one.attributes.version) == wanted.get(key, [None])[-1]
    assert keys_of(await take("p/")) == sorted(key for key in now if key.startswith("p/"))
    assert starts(scripted)
    listings = [call for call in scripted.calls if "prefix" in call.query]
    assert {call.headers["Cache-Control"] for call in listings} == {"no-cache"}


class SortedKeys:
    """An origin whose answers all take the same number of turns of the loop."""

    def __init__(self, keys, page_keys):
        self.keys, self.page_keys = keys, page_keys
        self.requests = self.rounds = 0

    async def list_page(self, _bucket, query):
        self.requests += 1
        this_round = self.rounds + 1
        for _ in range(12):
            await asyncio.sleep(0)
        self.rounds = max(self.rounds, this_round)
        start = int(query.token or bisect_right(self.keys, query.start_after))
        stop = start + self.page_keys
        objects = [Listed(key, Attributes(0), "", 0) for key in self.keys[start:stop]]
        token = str(stop) if stop < len(self.keys) else ""
        return ListingPage(objects, [], objects[-1].key if objects else "", token, True)


@pytest.mark.parametrize("naming", NAMES)
async def test_flat_names_are_listed_in_parallel_with_little_waste(take, naming):
    rng = random.Random(0)
    store = SortedKeys(sorted({NAMES[naming](number, rng) for number in range(50_000)}), 50)
    assert keys_of(await take(source=store)) == store.keys
    pages = len(store.keys) / store.page_keys
    assert store.requests < 1.3 * pages
    assert store.rounds < pages / 6


async def test_a_small_prefix_costs_one_request_and_keeps_the_etags_spelling(scripted, take):
    scripted.put("data", "key", b"", {"ETag": '"0xAB"'})
    [listed] = await take(versions=True)
    assert (listed.etag, listed.attributes.version, len(scripted.calls)) == ("0xAB", None, 1)


@pytest.mark.parametrize("refuses", [False, True])
async def test_a_store_that_takes_no_start_is_listed_whole(scripted, take, monkeypatch, refuses):
    keys, answer = fill(scripted), scripted.answer

    def without_start(call, **options):
        if call.query.pop("start-after", None) and refuses:
            return error_reply(501, "NotImplemented")
        return answer(call, **options)

    monkeypatch.setattr(scripted, "answer", without_start)
    assert keys_of(await take()) == keys
    assert 1 <= sum("start-after" in call.target for call in scripted.calls) <= 2


async def test_a_directory_bucket_is_never_split(scripted, take):
    keys = fill(scripted)
    scripted.buckets["data--x-s3"] = scripted.buckets["data"]
    assert keys_of(await take(bucket="data--x-s3")) == keys
    assert not starts(scripted)


async def test_only_a_refusal_of_the_first_page_is_one_of_versions(scripted, take):
    fill(scripted)
    scripted.fail(Status(403, "AccessDenied"))
    with pytest.raises(VersionsRefusedError):
        await take(versions=True)
    scripted.fail(Status(403, "AccessDenied"), nth=3)
    with pytest.raises(OriginError, match="AccessDenied") as caught:
        await take(versions=True)
    assert not isinstance(caught.value, VersionsRefusedError)


async def test_a_failure_in_any_range_fails_the_inventory(scripted, take):
    fill(scripted)
    scripted.fail(Status(500, "InternalError"), nth=40)
    with pytest.raises(OriginError, match="InternalError"):
        await take()


async def test_the_past_is_unknown_where_versions_were_not_kept(scripted, take):
    scripted.put("data", "key", b"", at=START + timedelta(days=1))
    with pytest.raises(HistoryUnknownError, match="does not keep versions"):
        await take(as_of=START)
    scripted.create_bucket("data", versioned=True)
    with pytest.raises(HistoryUnknownError, match="'key' has since been written"):
        await take(as_of=START)
