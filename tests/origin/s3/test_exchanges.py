"""What is sent, and what is made of answers that only some origins give."""

import base64
from contextlib import closing

import pytest
from aiohttp import web

from proxy.errors import NotFoundError, ObjectChangedError, OriginError, RequestError
from proxy.origin.protocol import Call, ObjectRef
from proxy.origin.ranges import ByteRange

REF = ObjectRef("data", "key")
CRC = base64.b64encode(b"\x01\x02\x03\x04").decode()
MULTIPART_ETAG = f'"{"a" * 32}-2"'


@pytest.fixture
def seen():
    return []


@pytest.fixture
def answering(connect, serve, seen):
    """An origin that gives every request the same answer."""

    async def make(status=200, headers=None, body=b"12345", prefix=""):
        async def handler(request):
            seen.append(request)
            await request.read()
            return web.Response(status=status, headers=headers, body=body)

        return connect(await serve(handler) + prefix)

    return make


async def test_a_read_is_sent_as_it_was_asked(answering, seen):
    origin = await answering(prefix="/pre fix/")
    await origin.head(ObjectRef("data", "../a//./b%20+\n", "v+1"), fresh=True)
    await origin.head(REF)
    fresh, plain = seen
    assert fresh.raw_path == "/pre%20fix/data/../a//./b%2520%2B%0A?versionId=v%2B1"
    assert fresh.headers["Cache-Control"] == "no-cache"
    assert "Cache-Control" not in plain.headers
    assert (plain.headers["Via"], plain.headers["x-amz-checksum-mode"]) == ("1.1 us", "ENABLED")


@pytest.mark.parametrize(
    ("headers", "trusted"),
    [
        ({"x-amz-checksum-crc32c": CRC}, True),
        ({"x-amz-checksum-crc32c": f"{CRC}-2"}, False),
        ({"x-amz-checksum-crc32c": CRC, "x-amz-checksum-type": "COMPOSITE"}, False),
        ({"x-amz-checksum-crc32c": CRC, "ETag": MULTIPART_ETAG}, False),
        ({"x-amz-checksum-sha256": CRC, "Content-MD5": "é", "ETag": "a" * 32}, False),
    ],
)
async def test_digests_are_of_the_whole_object_only(answering, headers, trusted):
    info = await (await answering(headers=headers)).head(REF)
    assert info.digests == ([("crc32c", "01020304")] if trusted else [])


@pytest.mark.parametrize(("size", "whole"), [(5, True), (9, False)])
async def test_a_part_has_no_checksums(answering, size, whole):
    headers = {"Content-Range": f"bytes 0-4/{size}", "x-amz-checksum-crc32c": CRC}
    origin = await answering(206, headers)
    with closing(await origin.get(REF, ByteRange(0, 5))) as download:
        assert download.info.attributes.size == size
        assert ("x-amz-checksum-crc32c" in dict(download.info.headers)) == whole
        assert bool(download.info.digests) == whole


async def test_only_the_objects_own_headers_are_kept(answering):
    own = {"x-amz-meta-Mixed": "é", "Content-Type": "a/b", "ETag": 'W/"weak"'}
    passing = {"Connection": "X-Hop", "X-Hop": "1", "Access-Control-Allow-Origin": "*", "Age": "1"}
    info = await (await answering(headers=own | passing)).head(REF)
    assert (dict(info.headers), info.pin) == (own, None)


@pytest.mark.parametrize("sent", ["bytes 1-5/9", "bytes 0-6/9", "bytes 0-4/3", "bytes", ""])
async def test_a_wrong_range_is_refused(answering, sent):
    origin = await answering(206, {"Content-Range": sent})
    with pytest.raises(OriginError, match="BadGateway"):
        await origin.get(REF, ByteRange(0, 5))


async def test_a_pin_holds_though_the_origin_ignores_if_match(answering):
    origin = await answering(headers={"ETag": '"new"'})
    with pytest.raises(ObjectChangedError):
        await origin.get(REF, pin='"old"')


async def test_an_error_keeps_its_facts(answering):
    body = b"<Error><Code>NoSuchKey</Code><Message>Gone</Message><Key>a&amp;b</Key></Error>"
    origin = await answering(404, {"x-amz-delete-marker": "true"}, body)
    with pytest.raises(NotFoundError, match="NoSuchKey: Gone") as raised:
        await origin.get(REF)
    assert raised.value.details == {"Key": "a&b"}
    assert raised.value.headers == {"x-amz-delete-marker": "true"}


async def test_a_gateways_404_page_is_not_a_missing_object(answering):
    with pytest.raises(OriginError) as raised:
        await (await answering(404, body=b"<html>no route")).get(REF)
    assert (raised.value.status, type(raised.value)) == (404, OriginError)


async def test_an_error_that_quotes_our_token_is_not_passed_on(answering, relay):
    body = b"<Error><Code>ExpiredToken</Code><Token-0>ours</Token-0></Error>"
    with pytest.raises(OriginError, match="ExpiredToken") as raised:
        await relay(await answering(400, body=body), Call("GET", "data", ""))
    assert raised.value.details == {}


@pytest.mark.parametrize(("size", "failure"), [(5, None), (6, "short"), (4, "more bytes")])
async def test_a_chunked_answer_is_sized_by_a_head(connect, serve, stream, read_all, size, failure):
    async def handler(request):
        if request.method == "GET":
            return web.Response(body=stream(b"1234", b"5"), headers={"ETag": '"a"'})
        assert request.headers["If-Match"] == '"a"'
        return web.Response(body=bytes(size), headers={"ETag": '"a"'})

    reading = read_all(connect(await serve(handler)).get(REF))
    if failure:
        with pytest.raises(OriginError, match=failure):
            await reading
    else:
        assert await reading == b"12345"


async def test_checksums_that_kms_withholds_are_done_without(connect, serve, refusal, seen):
    async def handler(request):
        seen.append(asks := "x-amz-checksum-mode" in request.headers)
        if asks:
            return refusal(403, "AccessDenied")
        return web.Response(body=b"1", headers={"x-amz-server-side-encryption": "aws:kms"})

    origin = connect(await serve(handler))
    assert await origin.head(REF) == await origin.head(REF)
    assert seen == [True, False, False]


async def test_a_relay_drops_what_was_meant_for_the_proxy(answering, relay, stream, seen):
    dropped = {"Expect": "100-continue", "X-Amz-Security-Token": "t", "TE": "x", "Cookie": "a=b"}
    headers = [*dropped.items(), ("Host", "proxy"), ("Via", "1.1 first"), ("Content-Length", "2")]
    await relay(await answering(), Call("PUT", "data", "key", (), headers, stream(b"a", b"b")))
    sent = seen[-1].headers
    assert not [name for name in [*dropped, "Content-Type", "Transfer-Encoding"] if name in sent]
    assert sent["Host"].startswith("127.0.0.1:")
    assert sent["Via"] == "1.1 first, 1.1 us"
    assert sent["x-amz-content-sha256"] == "UNSIGNED-PAYLOAD"


@pytest.mark.parametrize("error", [RequestError(400, "BadDigest", "No."), ConnectionResetError()])
async def test_a_streams_own_error_is_raised_as_it_is(answering, relay, stream, error):
    call = Call("PUT", "data", "key", (), [("Content-Length", "9")], stream(b"a", error))
    with pytest.raises(type(error)):
        await relay(await answering(), call)


@pytest.mark.parametrize(
    "header",
    [("x-amz-meta-a", "\x01"), ("x-amz-content-sha256", "STREAMING-AWS4-HMAC-SHA256-PAYLOAD")],
)
async def test_what_cannot_be_relayed_faithfully_is_refused(answering, relay, seen, header):
    with pytest.raises(RequestError):
        await relay(await answering(), Call("PUT", "data", "key", (), [header], b"body"))
    assert not seen
