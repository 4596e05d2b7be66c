import pytest

from warmget_client import Client, announcement


@pytest.fixture(autouse=True)
def _prompt_checks(monkeypatch):
    monkeypatch.setattr(announcement, "_CHECK_SECONDS", 0.05)


@pytest.fixture
def client(world):
    return Client(world.url)


@pytest.fixture
def fill():
    """Put objects at a world's scripted origin. Returns their bytes, by URL."""

    def put(world, count, size=1000):
        bodies = {f"train/{number:03}": number.to_bytes(2) * (size // 2) for number in range(count)}
        for key, body in bodies.items():
            world.put(key, body)
        return {f"s3://data/{key}": body for key, body in bodies.items()}

    return put
