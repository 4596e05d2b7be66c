"""Where a request names its bucket, and what the AWS configuration says of endpoints."""

import asyncio
import re
from pathlib import Path

import boto3
import pytest
from botocore.config import Config

from proxy.config.load import load_settings
from proxy.config.settings import OriginSettings
from proxy.errors import OriginError, StartError
from proxy.origin.protocol import Call, ObjectRef
from proxy.origin.s3.aws.config import follow_aws_config
from proxy.origin.s3.endpoint import Endpoint
from tests.support.script import Status

pytestmark = pytest.mark.usefixtures("resolver")

REF = ObjectRef("data", "key")
COREWEAVE = Status(400, "PathStyleRequestNotAllowed")
ALIBABA = Status(403, "SecondLevelDomainForbidden")
VIRTUAL = "[default]\ns3 =\n  addressing_style = virtual\n"


@pytest.fixture
def named(connect, secure, certificates):
    secure.domain = "store.test"
    url = f"https://store.test:{secure.port}"
    return lambda **settings: connect(url, ca_file=certificates.ca_file, retries=0, **settings)


def url_of(bucket="data", region="us-east-2", **settings):
    settings, style = follow_aws_config(OriginSettings(**settings))
    return "{}://{}{}".format(*Endpoint(settings.url, style).target(bucket, "key", region))


@pytest.mark.parametrize("refusal", [COREWEAVE, ALIBABA])
@pytest.mark.parametrize("first", ["GET", "HEAD", "PUT"])
async def test_auto_learns_from_a_refusal(named, secure, relay, stream, refusal, first):
    secure.path_style_refusal = refusal
    origin = named()

    def call():
        if first == "PUT":
            return Call("PUT", "data", "new", (), [("Content-Length", "1")], stream(b"a"))
        return Call(first, *REF[:2])

    answers = await asyncio.gather(*(relay(origin, call()) for _ in range(4)))
    assert {status for status, _ in answers} == {200}
    secure.forget_calls()
    await origin.head(REF)
    assert [call.target for call in secure.calls] == ["/key"]


async def test_path_style_that_was_chosen_stays(named, secure):
    secure.path_style_refusal = COREWEAVE
    with pytest.raises(OriginError, match="PathStyleRequestNotAllowed"):
        await named(addressing="path").get(REF)


async def test_another_refusal_teaches_nothing(named, secure, resolver):
    secure.path_style_refusal = Status(403, "AccessDenied")
    with pytest.raises(OriginError, match="AccessDenied"):
        await named().head(REF)
    assert set(resolver.asked) == {"store.test"}


async def test_the_style_is_no_part_of_a_copys_source(named):
    assert named(addressing="path").source("data") == named(addressing="virtual").source("data")


@pytest.mark.parametrize(
    ("style", "target"), [("auto", "/data/key"), ("path", "/data/key"), ("virtual", "/key")]
)
async def test_the_manuals_config_for_each_style_works(named, secure, tmp_path, style, target):
    manual = (Path(__file__).parents[3] / "docs" / "backends.md").read_text()
    [text] = [
        block
        for block in re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)
        if f'addressing = "{style}"' in block
    ]
    (tmp_path / "warmget.toml").write_text(text)
    section = load_settings(tmp_path / "warmget.toml", {}).origin
    await named(addressing=section.addressing, region=section.region).head(REF)
    assert [call.target for call in secure.calls] == [target]


@pytest.mark.parametrize(
    ("config", "settings", "url"),
    [
        (VIRTUAL, {"url": "https://store.test/at"}, "https://data.store.test/at/key"),
        (VIRTUAL, {"url": "http://store.test", "bucket": "a.b"}, "http://a.b.store.test/key"),
        (VIRTUAL, {"url": "http://store.test", "bucket": "A/@"}, "http://store.test/A%2F%40/key"),
        (VIRTUAL, {"url": "http://store.test", "addressing": "path"}, "http://store.test/data/key"),
        (VIRTUAL, {"url": "http://store.test", "profile": "other"}, "http://store.test/data/key"),
        (VIRTUAL, {"url": "http://127.0.0.1:81"}, "http://127.0.0.1:81/data/key"),
        ("", {"url": "https://t3.storage.dev"}, "https://data.t3.storage.dev/key"),
        ("", {"addressing": "path"}, "https://s3.us-east-2.amazonaws.com/data/key"),
    ],
)
def test_the_setting_comes_before_the_aws_config(aws_config, config, settings, url):
    aws_config(config)
    assert url_of(**settings) == url


def test_virtual_hosts_under_an_address_stop_the_start():
    with pytest.raises(StartError, match="host name"):
        url_of(url="http://127.0.0.1:81", addressing="virtual")


@pytest.mark.parametrize(
    ("config", "variables"),
    [
        ("", ["AWS_USE_FIPS_ENDPOINT"]),
        ("", ["AWS_USE_DUALSTACK_ENDPOINT"]),
        ("[default]\nuse_fips_endpoint = true\nuse_dualstack_endpoint = true\n", []),
        ("[default]\ns3 =\n  use_dualstack_endpoint = true\n", []),
    ],
)
def test_fips_and_dual_stack_hosts_are_botocores(aws_config, monkeypatch, config, variables):
    plain = url_of()
    aws_config(config)
    for name in variables:
        monkeypatch.setenv(name, "true")
    virtual = Config(s3={"addressing_style": "virtual"})
    client = boto3.Session().client("s3", "us-east-2", config=virtual)  # it only signs
    theirs = client.generate_presigned_url("get_object", {"Bucket": "data", "Key": "key"})
    assert url_of() == theirs.partition("?")[0] != plain


@pytest.mark.parametrize("where", ["variable", "profile"])
async def test_the_aws_ca_bundle_is_trusted(
    connect, secure, certificates, aws_config, monkeypatch, where
):
    if where == "variable":
        monkeypatch.setenv("AWS_CA_BUNDLE", str(certificates.ca_file))
    else:
        aws_config(f"[profile ours]\nca_bundle = {certificates.ca_file}\n")
        monkeypatch.setenv("AWS_PROFILE", "ours")
    assert (await connect(secure.url, anonymous=True).head(REF)).attributes.size == 4


async def test_a_redirect_that_cannot_be_followed_names_the_region(connect, scripted):
    moved = Status(301, "PermanentRedirect", {"x-amz-bucket-region": "eu-west-3"})
    scripted.fail(moved, times=2)
    with pytest.raises(OriginError, match=r"BadGateway.*region eu-west-3"):
        await connect(scripted.url).get(REF)
