"""Which failures are retried and after how long, on every backend."""

import asyncio
import math
import time
from email.utils import formatdate
from types import SimpleNamespace

import pytest

from proxy.config.settings import OriginSettings
from proxy.errors import OriginError
from proxy.origin import retry_policy
from proxy.origin.protocol import ObjectRef, PageQuery
from proxy.origin.registry import origin_class
from proxy.origin.retry_policy import RetryPolicy, as_job, retry_after
from tests.support.emulators import AZURE_ACCOUNT, AZURE_KEY
from tests.support.script import Status

ACCOUNTS = {
    "s3": {"region": "us-east-1"},
    "ais": {},
    "gcs": {"anonymous": True},
    "azure": {"account": AZURE_ACCOUNT, "key": AZURE_KEY},
}
THROTTLED = OriginError(503, "SlowDown", "")


@pytest.fixture
def clock(monkeypatch):
    """The policy's time, which passes only by its own pauses."""
    clock = SimpleNamespace(now=1000.0, pauses=[], time=time.time)
    clock.monotonic = lambda: clock.now

    async def sleep(seconds):
        clock.pauses.append(seconds)
        clock.now += seconds + 1e-9
        await asyncio.sleep(0)

    monkeypatch.setattr(retry_policy, "time", clock)
    monkeypatch.setattr(retry_policy, "asyncio", SimpleNamespace(sleep=sleep, Lock=asyncio.Lock))
    return clock


@pytest.fixture(params=ACCOUNTS)
async def origin(request, scripted, clock):
    provider = request.param
    settings = OriginSettings(url=scripted.url, provider=provider, **ACCOUNTS[provider])
    origin = origin_class(provider)(settings, "us")
    yield origin
    await origin.close()


@pytest.fixture(params=["read", "listing"])
def ask(request, origin):
    async def ask():
        with pytest.raises(OriginError) as raised:
            if request.param == "read":
                await origin.head(ObjectRef("data", "key"))
            else:
                await origin.list_page("data", PageQuery(""))
        return raised.value

    return ask


@pytest.mark.parametrize(
    ("status", "calls"), [(408, 4), (429, 4), (500, 4), (503, 4), (401, None), (501, 1)]
)
async def test_every_backend_retries_the_same_failures(ask, scripted, clock, status, calls):
    scripted.fail(Status(status), times=math.inf)
    await ask()
    assert len(clock.pauses) == (calls or 1) - 1
    assert calls in (None, len(scripted.calls))  # GCS tries a 401 again, with a new token
    for number, pause in enumerate(clock.pauses):
        assert 0.05 * 2**number <= pause <= 0.1 * 2**number


async def test_retry_after_is_obeyed(ask, scripted, clock):
    scripted.fail(Status(503, headers={"Retry-After": "2"}), times=math.inf)
    await ask()
    assert [int(pause) for pause in clock.pauses] == [2, 2, 2]


async def test_a_client_is_not_kept_for_a_long_retry_after(ask, scripted, clock):
    scripted.fail(Status(503, headers={"Retry-After": "30"}), times=math.inf)
    assert retry_after(await ask()) == 30
    assert clock.pauses == []


async def test_a_job_waits_throttling_out_but_not_for_ever(ask, scripted, clock):
    scripted.fail(Status(503, "SlowDown"), times=math.inf)
    assert (await as_job(ask)).status == 503
    assert 120 <= sum(clock.pauses) <= 140


async def test_a_job_gets_only_the_retries_for_other_failures(ask, scripted):
    scripted.fail(Status(500), times=math.inf)
    await as_job(ask)
    assert len(scripted.calls) == 4


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("7", 7),
        ("9" * 400, 60),
        ("-1", 0),
        ("nan", 0),
        ("soon", 0),
        (formatdate(0), 0),
        (formatdate(2**33), 60),
    ],
    ids=range(7),
)
def test_retry_after_is_a_number_or_a_date_within_bounds(text, seconds):
    assert retry_after(OriginError(503, "", "", headers={"retry-after": text})) == seconds


async def test_jobs_that_were_not_throttled_slow_down_too_and_clients_do_not(clock):
    policy, sent_at = RetryPolicy(3, 120), []

    async def send():
        sent_at.append(clock.now)

    for _ in range(100):
        policy.note_failure(THROTTLED)
    await policy.persist(send)
    assert clock.pauses == []
    await asyncio.gather(*(as_job(lambda: policy.persist(send)) for _ in range(6)))
    assert sent_at[-1] - sent_at[0] == pytest.approx(sum(1 / rate for rate in range(4, 9)), abs=0.1)
    clock.now += 5
    clock.pauses.clear()
    await asyncio.gather(*(as_job(lambda: policy.persist(send)) for _ in range(6)))
    assert clock.pauses == []
