"""No transaction's work grows with the cache or with an object, so no write waits long for one."""

import sqlite3

import pytest

from tests.support.job_client import JobClient
from tests.support.memory_s3 import Stored
from tests.support.payloads import payload
from tests.support.scrapes import scrape

MIB = 2**20
ENTRIES = 1500
# An entry that goes changes two rows: its own and its bucket's totals.
MOST_ROWS = ENTRIES // 3


@pytest.fixture
def rows_changed(monkeypatch):
    """A list that gains the number of rows which each transaction on the index changes."""
    counts, connect = [], sqlite3.connect

    class Counting(sqlite3.Connection):
        committed = 0

        def execute(self, *arguments):
            cursor = super().execute(*arguments)
            if not self.in_transaction and self.total_changes > self.committed:
                counts.append(self.total_changes - self.committed)
                self.committed = self.total_changes
            return cursor

    monkeypatch.setattr(sqlite3, "connect", lambda *a, **k: connect(*a, **k, factory=Counting))
    return counts


@pytest.fixture
def crowded(rows_changed, make_world):
    """A cache that is nearly full of small objects."""
    world = make_world(cache={"size": 9 * MIB, "policy": "lru"})
    for number in range(ENTRIES):
        world.put(f"small/{number}", b"small")
    assert JobClient(world).counts("prefetch") == {"done": ENTRIES}
    rows_changed.clear()
    return world


def entries(world):
    return scrape(world).total("cached_objects")


def test_a_large_get_evicts_a_few_entries_at_a_time(crowded, rows_changed):
    crowded.warm("large", body := payload(6 * MIB))
    assert crowded.get("large").served == ("HIT", body)
    assert entries(crowded) < ENTRIES / 2
    assert max(rows_changed) <= MOST_ROWS


def test_repointing_a_name_does_not_rewrite_its_entries(crowded, rows_changed):
    crowded.origin.put("other", "small/0", b"another")
    crowded.set_props({"backend_bck": "s3://other"})
    assert crowded.get("small/0").body == b"another"
    assert sum(rows_changed) <= MOST_ROWS


def test_a_write_to_a_whole_bucket_drops_a_few_entries_at_a_time(crowded, rows_changed):
    assert crowded.request("DELETE", "/data").status == 204
    assert crowded.get("small/0").status == 404
    assert entries(crowded) == 0
    assert max(rows_changed) <= MOST_ROWS


class Zeros:
    """The body of an object that is too large to hold."""

    def __init__(self, size):
        self._size = size

    def __len__(self):
        return self._size

    def __getitem__(self, part):
        return bytes(len(range(self._size)[part]))


def test_a_cold_range_writes_no_more_for_a_tebibyte_object_than_for_a_gibibyte(make_world):
    def growth(size):
        world = make_world(cache={"size": 2**32, "block_size": MIB})
        headers = world.put("shard", b"").headers
        world.origin.buckets["data"].current["shard"] = Stored(Zeros(size), headers)
        before, start = world.disk_use(), size // 2
        for outcome in ("MISS", "HIT"):
            assert world.get_range("shard", start, start + MIB).served == (outcome, bytes(MIB))
        return world.disk_use() - before

    assert growth(2**40) <= growth(2**30) + 2**16
