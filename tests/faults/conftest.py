import pytest

from proxy.store.maintenance import upkeep
from tests.faults.disk import Disk


@pytest.fixture(autouse=True)
def _brisk_upkeep(monkeypatch):
    """For a proxy in this process, which then recovers in milliseconds."""
    monkeypatch.setattr(upkeep, "_TICK_SECONDS", 0.004)
    monkeypatch.setattr(upkeep, "_TICKS_BETWEEN_TIDYING", 10**9)


@pytest.fixture
def disk(monkeypatch):
    """List this fixture before any that makes a `World`."""
    return Disk(monkeypatch)


@pytest.fixture(autouse=True)
def _no_stray_exception(caplog):
    yield
    assert [each.getMessage() for each in caplog.get_records("call") if each.exc_info] == []
