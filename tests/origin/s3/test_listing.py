"""A listing is complete and in order, or else it is an error."""

import asyncio
from contextlib import aclosing
from functools import partial

import pytest

from proxy.errors import OriginError
from proxy.freshness.attributes import Attributes
from tests.support.script import Says, ShortBody, Status
from tests.support.waiting import wait_until

ODD_KEYS = sorted(["a b", "a+b", "a%2Bb", "100%", "<&>", "tab\t", "cr\r", "\x01", "é", "￮", "😀"])


def page(*keys, tail="<IsTruncated>false</IsTruncated>"):
    contents = "".join(f"<Contents><Key>{key}</Key><Size>1</Size></Contents>" for key in keys)
    return Says(f"<ListBucketResult>{contents}{tail}</ListBucketResult>".encode())


def more(token):
    return f"<IsTruncated>true</IsTruncated><NextContinuationToken>{token}</NextContinuationToken>"


async def keys_of(pages):
    return [listed.key async for objects in pages for listed in objects]


@pytest.fixture
def origin(connect, scripted):
    scripted.create_bucket("data")
    return lambda retries=0: connect(scripted.url, retries=retries)


@pytest.fixture
def many(scripted):
    keys = [f"p/{number:04}" for number in range(2500)]
    for key in ["o", *keys, "q"]:
        scripted.put("data", key, b"x")
    return keys


async def test_a_prefix_comes_whole_at_one_request_a_page(origin, scripted, many):
    assert await keys_of(origin().list("data", "p/")) == many
    assert len(scripted.calls) == 3
    assert await keys_of(origin().list("data", "p/", start_after=many[9], fresh=True)) == many[10:]
    assert scripted.calls[-1].headers["Cache-Control"] == "no-cache"


async def test_the_next_page_is_fetched_while_this_one_is_used(origin, scripted, many):
    async with aclosing(origin().list("data", "")) as pages:
        await anext(pages)
        await asyncio.to_thread(wait_until, lambda: len(scripted.calls) == 2, "a second call")


async def test_odd_keys_survive_the_scripted_origin(origin, scripted):
    for key in ODD_KEYS:
        scripted.put("data", key, b"")
    assert await keys_of(origin().list("data", "")) == ODD_KEYS


@pytest.mark.parametrize("keys", [ODD_KEYS, ["a-1", "a.txt", "a/b", "a/c.d", "a/c/d", "a0"]])
async def test_a_real_listing_agrees_with_what_was_put(
    request, connect, seaweed_client, seaweed_bucket, seaweed_credentials, keys
):
    for key in keys:
        # One by one, since the XML of a DeleteObjects cannot hold a control character.
        request.addfinalizer(partial(seaweed_client.delete_object, Bucket=seaweed_bucket, Key=key))
        answer = seaweed_client.put_object(Bucket=seaweed_bucket, Key=key, Body=b"abc")
    pages = connect(seaweed_client.meta.endpoint_url).list(seaweed_bucket, "")
    found = [listed async for objects in pages for listed in objects]
    assert [listed.key for listed in found] == keys
    assert found[0].attributes == Attributes(3, etag=answer["ETag"].strip('"'))
    assert found[0].last_modified.endswith("Z")
    origin = connect(seaweed_client.meta.endpoint_url)
    assert await keys_of(origin.list(seaweed_bucket, "", start_after=keys[1])) == keys[2:]


async def test_a_store_that_keeps_no_order_is_sorted_and_may_not_repeat_a_key(origin, scripted):
    keys = [f"{number:03}" for number in range(300)]
    scripted.fail(page(*keys[::-2], tail=more("t")))
    scripted.fail(page(*keys[::2]), nth=2)
    assert await keys_of(origin().list("a--x-s3", "", start_after="009")) == keys[10:]
    scripted.fail(page("a", tail=more("t")), times=3)
    with pytest.raises(OriginError, match="repeats a key"):
        await keys_of(origin().list("a--x-s3", ""))


async def test_keys_are_decoded_only_if_the_origin_says_that_it_encoded_them(origin, scripted):
    scripted.fail(page("a+b%21"))
    assert await keys_of(origin().list("data", "")) == ["a+b%21"]
    tail = "<IsTruncated>false</IsTruncated><EncodingType>url</EncodingType>"
    scripted.fail(page("a+b%21", tail=tail))
    assert await keys_of(origin().list("data", "")) == ["a b!"]


async def test_an_empty_page_is_not_the_end(origin, scripted):
    scripted.fail(page(tail=more("t")))
    scripted.fail(page("a"), nth=2)
    assert await keys_of(origin().list("data", "")) == ["a"]


async def test_a_page_that_breaks_off_is_asked_for_again(origin, scripted, many):
    scripted.fail(ShortBody(after=50_000), nth=2)
    assert await keys_of(origin(retries=1).list("data", "p/")) == many


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (Status(403, "AccessDenied"), "AccessDenied"),
        (ShortBody(after=60), "BadGateway"),
        (Says(b""), "malformed"),
        (Says(page("p2").body[:-5]), "malformed"),
        (Says(b"<Error><IsTruncated>false</IsTruncated></Error>"), "other kind"),
        (Says(page("p2").body.replace(b"<Size>1", b"<Size>-1")), "without a key or a size"),
        (page("p2", tail=""), "whether it is complete"),
        (page("p2", tail="<IsTruncated>true</IsTruncated>"), "how to go on"),
        (page("p2", tail="<CommonPrefixes/>"), "common prefix"),
        (page("p3", "p2"), "out of order"),
        (page("p1"), "out of order"),
        (page("q"), "not under"),
        (page(tail=more("t")), "loop"),
    ],
)
async def test_a_doubtful_page_is_an_error_and_never_the_end(origin, scripted, second, cause):
    scripted.fail(page("p1", tail=more("t")))
    scripted.fail(second, nth=2)
    with pytest.raises(OriginError, match=cause):
        await keys_of(origin().list("data", "p"))
