"""Addresses, regions and TLS."""

import ssl

import pytest
from aiohttp import web

from proxy.errors import OriginError, StartError
from proxy.origin.protocol import Call, ObjectRef
from proxy.origin.s3.endpoint import Endpoint
from proxy.origin.s3.recent import RecentBuckets

REF = ObjectRef("data", "key")


@pytest.mark.parametrize(
    ("bucket", "key", "region", "url"),
    [
        ("data", "a b", "eu-west-1", "https://data.s3.eu-west-1.amazonaws.com/a%20b"),
        ("data", "", "cn-north-1", "https://data.s3.cn-north-1.amazonaws.com.cn/"),
        ("a.b", "k", "us-east-1", "https://s3.us-east-1.amazonaws.com/a.b/k"),
        ("x@y/#", "k", "us-east-1", "https://s3.us-east-1.amazonaws.com/x%40y%2F%23/k"),
        ("", "", "us-east-1", "https://s3.us-east-1.amazonaws.com/"),
    ],
)
def test_aws_is_virtual_hosted_where_the_name_allows(bucket, key, region, url):
    assert "{}://{}{}".format(*Endpoint(None).target(bucket, key, region)) == url


def test_spellings_of_one_endpoint_are_one_source():
    assert Endpoint("HTTP://Store.test:80/").name == Endpoint("http://store.test").name
    assert Endpoint("http://[::1]:81/a").name == "http://[::1]:81/a"


@pytest.mark.parametrize("url", ["store:9000", "ftp://a", "http://", "http://u:p@a", "http://a:x"])
def test_a_bad_url_stops_the_start(url):
    with pytest.raises(StartError, match="URL"):
        Endpoint(url)


def test_what_is_remembered_of_buckets_is_bounded():
    recent = RecentBuckets()
    for number in range(10_000):
        recent.put(str(number), number)
    assert (recent.get("0"), recent.get("9999")) == (None, 9999)


@pytest.fixture(params=["header", "body"])
async def abroad(request, connect, serve, refusal):
    """An origin whose bucket is in Paris, and the methods of the requests that it refused."""
    refused = []

    async def handler(call):
        if "/eu-west-3/s3/" in call.headers["Authorization"]:
            return web.Response(body=await call.read() or b"here")
        refused.append(call.method)
        if request.param == "header":
            return refusal(301, "PermanentRedirect", headers={"x-amz-bucket-region": "eu-west-3"})
        return refusal(400, "AuthorizationHeaderMalformed", "<Region>eu-west-3</Region>")

    return connect(await serve(handler), retries=0), refused


async def test_a_bucket_in_another_region_is_found_once(abroad, read_all):
    origin, refused = abroad
    assert await read_all(origin.get(REF)) == await read_all(origin.get(REF)) == b"here"
    assert refused == ["GET"]


async def test_a_head_finds_the_region_though_it_gets_no_body(abroad):
    origin, _ = abroad
    assert (await origin.head(REF)).attributes.size == 4


async def test_the_region_is_known_before_a_stream_is_sent(abroad, relay, stream):
    origin, refused = abroad
    call = Call("PUT", "data", "key", (), [("Content-Length", "2")], stream(b"a", b"b"))
    assert await relay(origin, call) == (200, b"ab")
    assert "PUT" not in refused


async def test_a_region_that_is_no_name_is_not_followed(connect, serve, refusal, relay):
    signatures = []

    async def handler(request):
        signatures.append(request.headers["Authorization"])
        return refusal(301, "PermanentRedirect", headers={"x-amz-bucket-region": "a.test/"})

    with pytest.raises(OriginError, match=r"BadGateway.*redirect"):
        await relay(connect(await serve(handler)), Call("GET", "data", ""))
    assert len(signatures) == 1


async def test_a_private_ca_is_trusted_only_when_named(connect, serve, read_all, certificates):
    async def handler(request):
        return web.Response(body=b"private")

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(certificates.tls_cert, certificates.tls_key)
    url = await serve(handler, ssl=context)
    assert await read_all(connect(url, ca_file=certificates.ca_file).get(REF)) == b"private"
    with pytest.raises(OriginError, match="certificate"):
        await connect(url).get(REF)


@pytest.mark.parametrize("name", ["absent.pem", "junk.pem"])
async def test_a_bad_ca_file_stops_the_start(connect, scripted, tmp_path, name):
    (tmp_path / "junk.pem").write_text("junk")
    with pytest.raises(StartError, match=name):
        connect(scripted.url, ca_file=tmp_path / name)
