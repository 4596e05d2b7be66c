"""The credential chain, against a stand-in that is both STS and S3."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest
from aiohttp import web

from proxy.errors import OriginError
from proxy.origin.protocol import Call, ObjectRef
from proxy.origin.s3 import identity
from proxy.origin.s3.aws.chain import ChainSession

REF = ObjectRef("data", "key")
GRANT = """<AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult><Credentials>
<AccessKeyId>id</AccessKeyId><SecretAccessKey>secret</SecretAccessKey>
<SessionToken>{}</SessionToken><Expiration>{}</Expiration>
</Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>"""


class Cloud:
    """Its tokens are 1, 2, 3 and so on."""

    def __init__(self, refusal):
        self.refusal = refusal
        self.lifetime = timedelta(hours=1)
        self.granting = True
        self.issued = self.expired = 0
        self.asked = asyncio.Event()
        self.reads = []

    async def handle(self, request):
        if request.method == "POST":
            return self.grant()
        self.reads.append(request.headers)
        if int(request.headers.get("x-amz-security-token", 10**6)) <= self.expired:
            return self.refusal(400, "ExpiredToken")
        return web.Response(body=b"data")

    def grant(self):
        self.asked.set()
        if not self.granting:
            return self.refusal(403, "AccessDenied")
        self.issued += 1
        expiry = datetime.now(UTC) + self.lifetime
        return web.Response(text=GRANT.format(self.issued, expiry.isoformat()))

    async def asked_twice_more(self):
        """By the second time, the first answer has been handled."""
        for _ in range(2):
            self.asked.clear()
            await self.asked.wait()


@pytest.fixture
async def cloud(serve, refusal, monkeypatch, tmp_path):
    cloud = Cloud(refusal)
    cloud.url = await serve(cloud.handle)
    (tmp_path / "token").write_text("web-identity")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setenv("AWS_WEB_IDENTITY_TOKEN_FILE", str(tmp_path / "token"))
    monkeypatch.setenv("AWS_ROLE_ARN", "arn:aws:iam::123456789012:role/test")
    monkeypatch.setenv("AWS_ENDPOINT_URL_STS", cloud.url)
    monkeypatch.setattr(identity, "_CHECK_INTERVALS", (0.01,))
    return cloud


async def test_temporary_credentials_are_refreshed_ahead_of_time(cloud, connect):
    cloud.lifetime = timedelta(minutes=5)
    origin = connect(cloud.url)
    await origin.head(REF)
    cloud.expired = cloud.issued
    await cloud.asked_twice_more()
    await origin.head(REF)
    assert len(cloud.reads) == 2


async def test_a_failed_refresh_fails_no_read(cloud, connect, read_all):
    cloud.lifetime = timedelta(minutes=5)
    origin = connect(cloud.url)
    await origin.head(REF)
    cloud.granting = False
    await cloud.asked_twice_more()
    assert await read_all(origin.get(REF)) == b"data"


@pytest.mark.parametrize("method", ["GET", "HEAD"])
async def test_a_token_that_expires_early_is_renewed_once_for_all(cloud, connect, relay, method):
    origin = connect(cloud.url)
    await origin.head(REF)
    cloud.expired = 1
    answers = await asyncio.gather(*(relay(origin, Call(method, *REF[:2])) for _ in range(8)))
    assert {status for status, _ in answers} == {200}
    assert cloud.issued == 2


async def test_a_stream_sent_with_an_expired_token_is_asked_for_again(
    cloud, connect, relay, stream
):
    def upload():
        return Call("PUT", *REF[:2], (), [("Content-Length", "1")], stream(b"a"))

    origin = connect(cloud.url)
    await origin.head(REF)
    cloud.expired = 1
    with pytest.raises(OriginError, match="SlowDown"):
        await relay(origin, upload())
    assert await relay(origin, upload()) == (200, b"data")


async def test_a_broken_chain_is_an_error_until_it_mends(cloud, connect, monkeypatch):
    monkeypatch.setattr(identity, "_RENEWAL_PAUSE", 0)
    cloud.granting = False
    origin = connect(cloud.url)
    with pytest.raises(OriginError, match="credentials"):
        await origin.head(REF)
    cloud.granting = True
    await origin.head(REF)
    assert ["Authorization" in headers for headers in cloud.reads] == [True]


async def test_with_no_credentials_requests_go_unsigned(cloud, connect, monkeypatch, caplog):
    monkeypatch.delenv("AWS_WEB_IDENTITY_TOKEN_FILE")
    origin = connect(cloud.url)
    await origin.head(REF)
    await origin.head(REF)
    assert ["Authorization" in headers for headers in cloud.reads] == [False, False]
    assert caplog.text.count("No AWS credentials") == 1


async def test_anonymous_leaves_the_chain_alone(cloud, connect):
    await connect(cloud.url, anonymous=True).head(REF)
    assert (cloud.issued, "Authorization" in cloud.reads[0]) == (0, False)


@pytest.mark.parametrize("variable", ["AWS_REGION", "AWS_DEFAULT_REGION"])
async def test_the_default_region_is_the_chains(cloud, connect, monkeypatch, variable):
    monkeypatch.setenv(variable, "ap-south-1")
    await connect(cloud.url).head(REF)
    assert "/ap-south-1/s3/" in cloud.reads[0]["Authorization"]


@pytest.mark.parametrize("service", ["sts", "sso", "sso-oidc"])
async def test_the_chain_does_not_call_the_proxy_itself(monkeypatch, service):
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:8080")
    async with ChainSession().create_client(service) as client:  # made, and never called
        assert client.meta.endpoint_url.endswith(".amazonaws.com")


async def test_refusals_that_give_no_reason_cost_one_call_to_sts(cloud, connect, serve):
    async def needs_a_customer_key(request):
        return web.Response(status=400 if request.method == "HEAD" else 200)

    origin = connect(await serve(needs_a_customer_key))
    for _ in range(20):
        with pytest.raises(OriginError, match="BadRequest"):
            await origin.head(REF)
    assert cloud.issued == 2  # the first was at the start


async def test_clients_of_sts_are_made_off_the_loop(cloud, connect, monkeypatch):
    loops, create_client = [], ChainSession.create_client

    def noting_the_loop(*arguments, **options):
        loops.append(asyncio.get_running_loop())
        return create_client(*arguments, **options)

    monkeypatch.setattr(ChainSession, "create_client", noting_the_loop)
    cloud.lifetime = timedelta(minutes=5)
    await connect(cloud.url).head(REF)
    await cloud.asked_twice_more()
    assert len(loops) > 1
    assert asyncio.get_running_loop() not in loops


async def test_a_credential_process_is_run(cloud, connect, aws_config, monkeypatch):
    monkeypatch.delenv("AWS_WEB_IDENTITY_TOKEN_FILE")
    keys = '{"Version": 1, "AccessKeyId": "printed", "SecretAccessKey": "secret"}'
    aws_config(f"[default]\ncredential_process = echo '{keys}'\n")
    await connect(cloud.url).head(REF)
    assert "Credential=printed/" in cloud.reads[0]["Authorization"]
