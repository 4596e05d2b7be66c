from contextlib import aclosing

import pytest

from proxy.config.settings import OriginSettings
from proxy.origin.inventory import take_inventory
from proxy.origin.s3.origin import S3Origin


@pytest.fixture
async def origin(scripted):
    made = S3Origin(OriginSettings(url=scripted.url, anonymous=True, retries=0), "us")
    yield made
    await made.close()


@pytest.fixture
def take(origin):
    async def take(prefix="", *, versions=False, bucket="data", source=origin, **options):
        pages = take_inventory(source, bucket, prefix, versions=versions, **options)
        async with aclosing(pages):
            return sorted([listed async for page in pages for listed in page], key=lambda x: x.key)

    return take
