"""`origin.proxy`, against a forward proxy that leads to one port of loopback and nowhere else."""

import asyncio
import base64
import contextlib
from urllib.parse import urlsplit

import pytest

from proxy.config.load import load_settings
from proxy.errors import OriginError, StartError
from proxy.origin.protocol import Call, ObjectRef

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


@pytest.mark.parametrize("url", ["socks5://u:31337@a", "u:31337@a:1", "http://u:31337@a:x"])
def test_a_bad_proxy_stops_the_start_and_is_not_shown(url):
    with pytest.raises(StartError, match="http://HOST:PORT") as raised:
        load_settings(None, {"WARMGET_ORIGIN_PROXY": url})
    assert "31337" not in str(raised.value)
