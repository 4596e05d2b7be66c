import pytest

from tests.support.stores import opened_store


@pytest.fixture
async def store(tmp_path):
    async with opened_store(tmp_path / "cache") as store:
        yield store
