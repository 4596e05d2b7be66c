import asyncio
import math
import socket
from contextlib import closing

import pytest

from proxy.errors import BrokenBodyError, NotFoundError, OriginError
from proxy.origin.protocol import Call, ObjectRef
from proxy.origin.ranges import ByteRange
from tests.support.script import IgnoreRange, Reset, ShortBody, Stall, Status

REF = ObjectRef("data", "key")
BODY = bytes(range(256)) * 16


@pytest.fixture
async def origin(connect, scripted):
    scripted.create_bucket("data")
    scripted.put(*REF[:2], BODY)
    return connect(scripted.url, retries=2)


@pytest.mark.parametrize("fault", [Status(503, "SlowDown"), Status(429, "Busy"), Reset()])
async def test_a_passing_fault_is_retried(origin, scripted, read_all, fault):
    scripted.fail(fault, times=2)
    assert await read_all(origin.get(REF)) == BODY
    assert len(scripted.calls) == 3


async def test_retries_are_bounded(origin, scripted):
    scripted.fail(Status(500, "InternalError"), times=math.inf)
    with pytest.raises(OriginError, match="InternalError"):
        await origin.get(REF)
    assert len(scripted.calls) == 3


@pytest.mark.parametrize(
    "call", [Call("POST", "data", "key"), Call("PUT", "data", "new", (), [("If-None-Match", "*")])]
)
async def test_a_write_that_may_have_happened_is_not_repeated(origin, scripted, relay, call):
    scripted.fail(Reset())
    with pytest.raises(OriginError, match="BadGateway"):
        await relay(origin, call)
    assert len(scripted.calls) == 1


async def test_a_stale_connection_fails_no_call_even_without_retries(origin, connect, scripted):
    origin = connect(scripted.url, retries=0)
    info = await origin.head(REF)
    scripted.fail(Reset())
    assert await origin.head(REF) == info


@pytest.mark.parametrize("fault", [ShortBody(100), Reset(100), Stall(100)])
@pytest.mark.usefixtures("only_stalls_time_out")
async def test_a_broken_body_is_never_taken_for_its_end(origin, connect, scripted, read_all, fault):
    scripted.fail(fault, times=math.inf)
    with pytest.raises(BrokenBodyError):
        await read_all(connect(scripted.url, read_timeout=0.5).get(REF))


async def test_an_ignored_range_shows_in_the_span(origin, scripted):
    scripted.fail(IgnoreRange())
    with closing(await origin.get(REF, ByteRange(5, 9))) as download:
        assert download.span == (0, len(BODY))


async def test_a_silent_origin_is_a_504(connect, scripted):
    scripted.fail(Stall())
    with pytest.raises(OriginError) as raised:
        await connect(scripted.url, read_timeout=0.05, retries=0).head(REF)
    assert raised.value.status == 504


async def test_an_unreachable_origin_is_a_502(connect):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        with pytest.raises(OriginError, match="could not be reached") as raised:
            await connect(f"http://127.0.0.1:{unheard.getsockname()[1]}").head(REF)
    assert raised.value.status == 502


async def test_an_upload_that_the_origin_stops_taking_is_a_504(connect, relay):
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        origin = connect(f"http://127.0.0.1:{deaf.getsockname()[1]}", read_timeout=0.1)
        with pytest.raises(OriginError, match="GatewayTimeout"):
            await relay(origin, Call("POST", "data", "key", body=bytes(32 * 2**20)))


@pytest.mark.parametrize("status", [301, 307, 403, 500])
@pytest.mark.parametrize("method", ["head", "get"])
async def test_no_other_failure_passes_for_not_found(origin, scripted, status, method):
    scripted.fail(Status(status, "NoSuchKey"), times=math.inf)
    with pytest.raises(OriginError) as raised:
        await getattr(origin, method)(REF)
    assert not isinstance(raised.value, NotFoundError)
    assert raised.value.status == (502 if status < 400 else status)


async def test_the_pool_does_not_throttle(connect, serve, refusal):
    everyone = asyncio.Barrier(150)

    async def handler(request):
        await everyone.wait()
        return refusal(200, "")

    origin = connect(await serve(handler))
    assert len(await asyncio.gather(*(origin.head(REF) for _ in range(150)))) == 150
