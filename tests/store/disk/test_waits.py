"""Look-ups leave the event loop while they wait for the disk, and only then."""

import resource
import threading
from time import perf_counter
from types import SimpleNamespace

import pytest

from proxy.store.disk.waits import DiskWaits
from proxy.store.index import catalog
from tests.support.small_records import use_small_records
from tests.support.waiting import PATIENCE
from tests.support.world import BLOCK

BODY = bytes(2 * BLOCK)  # too large for a small-object record


@pytest.fixture
def usage(monkeypatch):
    """The kernel's count for a thread, which a folder in memory would never move."""
    usage = SimpleNamespace(ru_inblock=0)
    monkeypatch.setattr(resource, "getrusage", lambda _: usage)
    return usage


def test_a_long_wait_for_the_disk_counts_until_look_ups_are_quick_again(usage):
    waits = DiskWaits()
    usage.ru_inblock += 8
    waits.note(perf_counter() - 0.01)
    assert waits.are_long
    for _ in range(200):
        waits.note(perf_counter())
    assert not waits.are_long


def test_a_wait_for_a_core_does_not_count(usage):
    waits = DiskWaits()
    waits.note(perf_counter() - 0.01)
    assert not waits.are_long


def test_a_look_up_that_waits_for_the_disk_holds_up_no_hot_object(make_world, monkeypatch):
    reached, released, select_row = threading.Event(), threading.Event(), catalog.select_row

    def slow_select(connection, ref, waits):
        if ref.key == "cold" and not released.is_set():
            reached.set()
            released.wait()
        return select_row(connection, ref, waits)

    use_small_records(monkeypatch)
    world = make_world()
    for key in ("hot", "cold"):
        world.warm(key, BODY)
    world.restart()
    assert world.get("hot").served == ("HIT", BODY)
    for module in ("catalog", "lookahead"):
        monkeypatch.setattr(f"proxy.store.{module}.select_row", slow_select)
    monkeypatch.setattr(DiskWaits, "are_long", property(lambda _: True, lambda *_: None), False)
    try:
        cold = world.begin_get("cold")
        assert reached.wait(PATIENCE)
        assert world.get("hot").served == ("HIT", BODY)
    finally:
        released.set()
    assert cold.finish().served == ("HIT", BODY)
