"""`origin.proxy`, against a forward proxy that leads to one port of loopback and nowhere else."""

import asyncio
import base64
import contextlib
import json
from urllib.parse import urlsplit

import pytest
import trustme
from aiohttp import web

from proxy.config.load import load_settings
from proxy.config.settings import OriginSettings
from proxy.errors import OriginError, StartError
from proxy.origin.protocol import Call, ObjectRef
from proxy.origin.registry import origin_class

REF = ObjectRef("data", "key")
LOGIN = b"Proxy-Authorization: Basic " + base64.b64encode(b"me:p@ss")


class ForwardProxy:
    def __init__(self):
        self.lines = []
        self.leads_to = None

    async def serve(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.IncompleteReadError):
            head = await reader.readuntil(b"\r\n\r\n")
            method, target, _ = head.decode().split(" ", 2)
            self.lines.append(f"{method} {target}")
            if LOGIN not in head:
                writer.write(b"HTTP/1.1 407 Who are you\r\nContent-Length: 0\r\n\r\n")
                return
            answers, onward = await asyncio.open_connection("127.0.0.1", self.leads_to)
            if method == "CONNECT":
                writer.write(b"HTTP/1.0 200 Connection established\r\n\r\n")
            else:
                onward.write(head.replace(f"http://{urlsplit(target).netloc}".encode(), b"", 1))
            await asyncio.gather(_copy(reader, onward), _copy(answers, writer))


async def _copy(reader, writer):
    with contextlib.closing(writer):
        while data := await reader.read(2**16):
            writer.write(data)


@pytest.fixture
async def forward(resolver):
    proxy = ForwardProxy()
    async with await asyncio.start_server(proxy.serve, "127.0.0.1", 0) as server:
        proxy.url = f"http://me:p%40ss@127.0.0.1:{server.sockets[0].getsockname()[1]}"
        yield proxy


async def test_https_goes_through_one_tunnel(
    forward, connect, secure, certificates, resolver, read_all, relay
):
    forward.leads_to = secure.port
    origin = connect("https://store.test", proxy=forward.url, ca_file=certificates.ca_file)
    assert (await relay(origin, Call("PUT", *REF[:2], body=b"new")))[0] == 200
    assert await read_all(origin.get(REF)) == b"new"
    assert (forward.lines, resolver.asked) == (["CONNECT store.test:443"], ["127.0.0.1"])
    assert not any("Proxy-Authorization" in call.headers for call in secure.calls)


async def test_the_origins_certificate_is_checked_in_a_tunnel(
    forward, connect, secure, certificates
):
    forward.leads_to = secure.port
    origin = connect("https://other.test", proxy=forward.url, ca_file=certificates.ca_file)
    with pytest.raises(OriginError, match="certificate"):
        await origin.head(REF)


async def test_http_is_asked_for_by_its_whole_url(forward, connect, scripted, read_all):
    scripted.put(*REF[:2], b"body")
    forward.leads_to = scripted.port
    assert await read_all(connect("http://store.test:81", proxy=forward.url).get(REF)) == b"body"
    assert forward.lines == ["GET http://store.test:81/data/key"]


@pytest.mark.parametrize("scheme", ["http", "https"])
async def test_the_proxys_refusal_is_named_and_not_retried(forward, connect, scheme):
    origin = connect(f"{scheme}://store.test", proxy=forward.url.replace("p%40ss", "wrong"))
    with pytest.raises(OriginError, match="forward proxy answered 407"):
        await origin.head(REF)
    assert len(forward.lines) == 1


async def fail_to_list(**settings):
    origin = origin_class(settings["provider"])(OriginSettings(retries=0, **settings), "us")
    try:
        with pytest.raises(OriginError):
            async with contextlib.aclosing(origin.list("data", "")) as pages:
                await anext(pages)
    finally:
        await origin.close()


@pytest.mark.parametrize("provider", ["gcs", "azure", "ais"])
async def test_every_provider_goes_through_it(forward, scripted, provider):
    proxy = forward.url.replace("p%40ss", "wrong")
    way = {} if provider == "ais" else {"anonymous": True}
    await fail_to_list(provider=provider, url=f"{scripted.url}/account", proxy=proxy, **way)
    assert forward.lines[0].startswith(f"GET {scripted.url}/account/")
    assert not scripted.calls


async def test_sts_is_reached_through_it(forward, scripted, monkeypatch, tmp_path):
    (tmp_path / "token").write_text("web-identity")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setenv("AWS_WEB_IDENTITY_TOKEN_FILE", str(tmp_path / "token"))
    monkeypatch.setenv("AWS_ROLE_ARN", "arn:aws:iam::123456789012:role/test")
    monkeypatch.setenv("AWS_ENDPOINT_URL_STS", f"{scripted.url}/sts")
    forward.leads_to = scripted.port
    await fail_to_list(provider="s3", url=scripted.url, proxy=forward.url)
    assert forward.lines[0].startswith(f"POST {scripted.url}/sts")


async def test_gcs_gets_its_token_through_it_and_is_told_who_pays(forward, serve, tmp_path):
    queries = []

    async def google(request):
        queries.append(request.query)
        token = {"access_token": "token", "expires_in": 3600}
        response = web.json_response(token, status=200 if request.method == "POST" else 403)
        response.force_close()
        return response

    url = await serve(google)
    key = trustme.CA(key_type=trustme.KeyType.RSA).private_key_pem.bytes().decode()
    account = {"type": "service_account", "client_email": "reader@warmget.invalid"}
    file = tmp_path / "account.json"
    file.write_text(json.dumps(account | {"private_key": key, "token_uri": f"{url}/token"}))
    forward.leads_to = urlsplit(url).port
    paying = {"requester_pays": True, "project": "ours", "credentials_file": file}
    await fail_to_list(provider="gcs", url=url, proxy=forward.url, **paying)
    assert forward.lines[0] == f"POST {url}/token"
    assert queries[-1]["userProject"] == "ours"


@pytest.mark.parametrize("url", ["socks5://u:31337@a", "u:31337@a:1", "http://u:31337@a:x"])
def test_a_bad_proxy_stops_the_start_and_is_not_shown(url):
    with pytest.raises(StartError, match="http://HOST:PORT") as raised:
        load_settings(None, {"WARMGET_ORIGIN_PROXY": url})
    assert "31337" not in str(raised.value)
