"""What the cache relies on, of every backend."""

from contextlib import aclosing, closing

import pytest

from proxy.errors import NotFoundError, ObjectChangedError, OriginError
from proxy.freshness.comparison import compare
from proxy.origin.digests import Verifier
from proxy.origin.protocol import Call, ObjectRef
from proxy.origin.ranges import ByteRange
from tests.support.payloads import payload

BODY = payload(70_000)


@pytest.fixture
def ref(backend):
    backend.put("folder/a b+ü", BODY)
    return ObjectRef(backend.bucket, "folder/a b+ü")


async def read(origin, ref, byte_range=None, pin=None):
    with closing(await origin.get(ref, byte_range, pin=pin)) as download:
        body = b""
        while chunk := await download.read():
            body += chunk
        assert len(body) == download.span.length
        return download.info, body


async def listed(origin, bucket, prefix="", **options):
    async with aclosing(origin.list(bucket, prefix, **options)) as pages:
        return [each async for page in pages for each in page]


def are_same(first, second):
    return compare(first, second, same_source=True, min_matches=1).same


async def test_head_get_and_list_tell_of_one_version_until_it_changes(origin, backend, ref):
    head = await origin.head(ref)
    info, body = await read(origin, ref)
    [entry] = await listed(origin, ref.bucket)
    assert (body, head.attributes.size, entry.key) == (BODY, len(BODY), ref.key)
    assert are_same(head.attributes, info.attributes)
    assert are_same(head.attributes, entry.attributes)
    verifier = Verifier(info.digests)
    verifier.update(body)
    verifier.verify()
    backend.put(ref.key, BODY[::-1])
    assert not are_same(head.attributes, (await origin.head(ref, fresh=True)).attributes)


async def test_every_kind_of_range_gives_its_bytes(origin, ref):
    for start, stop in [(0, 1), (5, 900), (69_000, None), (-7, None), (-(10**6), None), (9, 10**6)]:
        info, body = await read(origin, ref, ByteRange(start, stop))
        assert (body, info.attributes.size) == (BODY[start:stop], len(BODY))
    with pytest.raises(OriginError) as caught:
        await read(origin, ref, ByteRange(len(BODY)))
    assert caught.value.status == 416


async def test_an_empty_object_can_be_read(origin, backend):
    backend.put("empty", b"")
    info, body = await read(origin, ObjectRef(backend.bucket, "empty"))
    assert (body, info.attributes.size) == (b"", 0)


async def test_a_pin_holds_only_for_its_version(origin, backend, ref):
    pin = (await origin.head(ref)).pin
    assert (await read(origin, ref, ByteRange(3, 9), pin))[1] == BODY[3:9]
    backend.put(ref.key, BODY[::-1])
    for wanted in (ref, ref._replace(key="gone")):
        with pytest.raises(ObjectChangedError):
            await read(origin, wanted, ByteRange(3, 9), pin)


async def test_another_providers_pin_is_not_trusted(origin, ref):
    for pin in ('"0123456789abcdef0123456789abcdef"', "gs:1", 'az:"0x1"'):
        with pytest.raises(ObjectChangedError):
            await read(origin, ref, ByteRange(3, 9), pin)


async def test_only_a_missing_object_is_not_found(origin, backend):
    for ask in (origin.head, origin.get):
        with pytest.raises(NotFoundError):
            await ask(ObjectRef(backend.bucket, "missing"))
    with pytest.raises(OriginError) as caught:
        await origin.get(ObjectRef("no-such-bucket", "key"))
    assert not isinstance(caught.value, NotFoundError)
    assert caught.value.code == "NoSuchBucket"


async def test_a_listing_is_whole_and_in_key_order(origin, backend):
    keys = ["d/a.txt", "d/a/b", "d/b", "d/c c", "d/é"]
    for key in ["c", *reversed(keys), "e"]:
        backend.put(key, b"x")
    assert [each.key for each in await listed(origin, backend.bucket, "d/")] == keys
    rest = await listed(origin, backend.bucket, "d/", start_after="d/a/b")
    assert [each.key for each in rest] == keys[2:]


async def test_the_buckets_are_listed(origin, backend):
    async with origin.relay(Call("GET", "", "")) as answer:
        document = b"".join([chunk async for chunk in answer.body]).decode()
    assert f"<Name>{backend.bucket}</Name>" in document
