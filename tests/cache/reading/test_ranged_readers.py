"""Sequential readers get read-ahead, and sparse ones fetch little more than they ask for."""

import io
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support.payloads import payload
from tests.support.waiting import wait_until
from tests.support.world import BLOCK

BODY = payload(64 * BLOCK)


class RemoteFile(io.RawIOBase):
    """Makes one ranged GET for each read, and counts what it asks for."""

    def __init__(self, world, key, size):
        self._world, self._key, self._size = world, key, size
        self._position = self.asked = 0

    def readable(self):
        return True

    def seekable(self):
        return True

    def seek(self, offset, whence=0):
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def read(self, count):
        data = self._world.get_range(self._key, self._position, self._position + count).served[1]
        self._position += len(data)
        self.asked += len(data)
        return data


def read_run(world, start, stop, step):
    for offset in range(start, stop, step):
        assert world.get_range("key", offset, offset + step).served[1] == BODY[offset:][:step]


@pytest.mark.parametrize("step", [BLOCK // 4, 2 * BLOCK])
def test_read_ahead_grows_with_the_run_and_fetches_each_byte_once(world, step):
    world.put("key", BODY)
    for start, stop in [(0, 4 * BLOCK), (4 * BLOCK, 24 * BLOCK)]:
        read_run(world, start, stop, step)
        wait_until(lambda stop=stop: world.origin.bytes_sent >= 1.5 * stop, "it has read ahead")
        assert world.origin.bytes_sent <= 2 * stop + 2 * BLOCK
    read_run(world, 24 * BLOCK, len(BODY), step)
    assert world.get("key").served == ("HIT", BODY)
    assert world.origin.bytes_sent == len(BODY)


def test_a_reader_that_skips_gets_no_read_ahead(world):
    world.put("key", BODY)
    for block in range(0, 64, 8):
        read_run(world, block * BLOCK, (block + 2) * BLOCK, 2 * BLOCK)
    assert world.origin.bytes_sent == 16 * BLOCK


@pytest.mark.parametrize("row_groups", [1, 8, 100])
def test_a_parquet_column_costs_at_most_twice_its_bytes_and_two_blocks(world, row_groups):
    chance, rows = random.Random(0), 20_000
    table = pa.table({f"c{n}": [chance.random() for _ in range(rows)] for n in range(24)})
    pq.write_table(table, sink := io.BytesIO(), row_group_size=rows // row_groups)
    size = len(world.put("key", sink.getvalue()).body)
    file = RemoteFile(world, "key", size)
    column = pq.ParquetFile(file, pre_buffer=False).read(["c7"], use_threads=False)
    assert column == table.select(["c7"])
    assert world.origin.bytes_sent <= 2 * file.asked + 2 * BLOCK < size / 2


def test_a_scattered_range_is_passed_through_and_stored_on_a_repeat(world):
    world.put("key", BODY)
    for block in (0, 10):
        assert world.get_range("key", block * BLOCK, block * BLOCK + 10).cache == "MISS"
    start = 20 * BLOCK + 5
    for outcome in ("BYPASS", "MISS", "HIT"):
        assert world.get_range("key", start, start + 9).served == (outcome, BODY[start:][:9])
    assert world.origin.bytes_sent == 3 * BLOCK + 9


def test_the_bound_holds_for_an_object_that_the_cache_turns_away(world, monkeypatch):
    monkeypatch.setattr("proxy.store.index.changes.insert", lambda *_: None)
    world.put("key", BODY)
    for block in range(40):
        read_run(world, block * BLOCK, block * BLOCK + 100, 100)
    assert world.origin.bytes_sent <= 2 * 40 * 100 + 2 * BLOCK
