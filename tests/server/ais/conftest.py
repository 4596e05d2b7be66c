import pytest
from aistore.sdk import Client
from aistore.sdk.retry_config import RetryConfig
from tenacity import Retrying, stop_after_attempt
from urllib3 import Retry


@pytest.fixture
def connect():
    """Make a client of a world. It does not retry, as it would for a minute after a 404."""

    def make(world, **options):
        once = RetryConfig(Retry(total=0), Retrying(stop=stop_after_attempt(1), reraise=True))
        return Client(world.url, retry_config=once, **options)

    return make


@pytest.fixture
def ais(real_world, connect):
    return connect(real_world)


@pytest.fixture
def bucket(ais, real_world):
    return ais.bucket(real_world.bucket, "aws")


@pytest.fixture
def put(seaweed_client, seaweed_bucket):
    """Write at the origin, behind the proxy's back."""
    return lambda key, body, **more: seaweed_client.put_object(
        Bucket=seaweed_bucket, Key=key, Body=body, **more
    )
