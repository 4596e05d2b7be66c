import socket
from contextlib import closing

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from proxy.config.settings import OriginSettings
from proxy.origin import retry_policy
from proxy.origin.http import addresses
from proxy.origin.s3.origin import S3Origin
from tests.support.scripted import ScriptedOrigin


@pytest.fixture
async def connect(monkeypatch):
    """Make an `S3Origin` for a URL."""
    monkeypatch.setattr(retry_policy, "_FIRST_BACKOFF", 0.001)
    origins = []

    def make(url, **settings):
        origins.append(S3Origin(OriginSettings(url=url, **settings), "us"))
        return origins[-1]

    yield make
    for origin in origins:
        await origin.close()


@pytest.fixture
async def serve():
    """Serve a handler on loopback, and return its URL."""
    servers = []

    async def start(handler, **options):
        servers.append(server := RawTestServer(handler, host="127.0.0.1"))
        await server.start_server(**options)
        return str(server.make_url(""))

    yield start
    for server in servers:
        await server.close()


@pytest.fixture
def refusal():
    def make(status, code, elements="", headers=None):
        text = f"<Error><Code>{code}</Code><Message>No.</Message>{elements}</Error>"
        return web.Response(status=status, text=text, headers=headers)

    return make


@pytest.fixture
def read_all():
    async def read(getting):
        with closing(await getting) as download:
            pieces = []
            while data := await download.read():
                pieces.append(data)
            return b"".join(pieces)

    return read


@pytest.fixture
def relay():
    async def send(origin, call):
        async with origin.relay(call) as answer:
            return answer.status, b"".join([data async for data in answer.body])

    return send


@pytest.fixture
def stream():
    async def pieces(*items):
        for item in items:
            if isinstance(item, Exception):
                raise item
            yield item

    return pieces


class Resolver:
    """Every name has `addresses`, and no real resolver hears of it."""

    def __init__(self):
        self.addresses = ["127.0.0.1"]
        self.asked = []

    async def look_up(self, host, port):
        self.asked.append(host)
        found = [host] if addresses.is_address(host) else self.addresses
        if not found:
            raise socket.gaierror
        return [(socket.AF_INET, socket.SOCK_STREAM, 6, "", (each, port)) for each in found]


@pytest.fixture
def resolver(monkeypatch):
    resolver = Resolver()
    monkeypatch.setattr(addresses, "look_up", resolver.look_up)
    return resolver


@pytest.fixture
def secure(certificates):
    """A scripted origin behind TLS, with a bucket `data`."""
    with ScriptedOrigin(certificates) as origin:
        origin.put("data", "key", b"body")
        yield origin


@pytest.fixture
def aws_config(monkeypatch, tmp_path):
    def write(text):
        (tmp_path / "aws-config").write_text(text)
        monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "aws-config"))

    return write
