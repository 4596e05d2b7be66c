"""A small-object record never disagrees with its row, and never causes an eviction."""

import asyncio
import os
import shutil
import sqlite3
from contextlib import asynccontextmanager, closing
from types import SimpleNamespace

import pytest

from proxy.store.index import record_writer, space
from proxy.store.maintenance.repointing import doubt_buckets
from proxy.store.model import write_fence
from proxy.store.small.records import MAX_RECORD_BYTES, SmallRecord
from tests.support.stores import REF, opened_store, report
from tests.support.waiting import PATIENCE

WRITE = write_fence.Write(id=1, worker=0, bucket=REF.bucket, keys=[REF.key])
REFS = [REF._replace(key=f"key-{number}") for number in range(300)]


def record_of(store, ref=REF):
    return store.volume.records.find(ref, bytearray(MAX_RECORD_BYTES), flags=0)


@asynccontextmanager
async def store_with_records(directory, **settings):
    async with opened_store(directory, **settings) as store:
        store.volume.records.begin_keeping()
        yield store


async def rebuild_until(store, condition):
    rebuilder = asyncio.create_task(record_writer.keep_rebuilding(store.volume, store.change))
    async with asyncio.timeout(PATIENCE):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)
    rebuilder.cancel()


async def fill(store, refs, size=3):
    await asyncio.gather(*(store.insert(report(store, size, ref), bytes(size)) for ref in refs))


@pytest.fixture
async def store(tmp_path):
    async with store_with_records(tmp_path / "cache") as store:
        yield store


async def test_a_new_objects_record_is_the_one_that_its_row_would_give(store):
    await store.insert_later(report(store, 3), b"abc", 0)
    assert record_of(store) == SmallRecord.of(store.catalog.lookup(REF))


async def test_a_small_record_follows_its_row(store):
    first = await store.insert(report(store, 3, etag="old"), b"old")
    assert (record_of(store).id, store.blocks.body(record_of(store))) == (first.id, b"old")
    await store.confirm(first, later := report(store, 3, etag="renamed"))
    assert (record_of(store).checked_at, record_of(store).lines) == (
        later.sent_at,
        b'ETag: "renamed"\r\n',
    )
    second = await store.insert(report(store, 3, etag="new"), b"new")
    assert store.blocks.body(record_of(store)) == b"new"
    await store.remove(second)
    assert record_of(store) is None


async def test_a_small_record_is_gone_before_the_change_to_its_row_is_committed(store):
    entry = await store.insert(report(store, 3), b"old")

    def delete_and_look(transaction):
        transaction.delete(entry.id, REF)
        return record_of(store)

    assert await store.change(delete_and_look) is None


async def test_only_a_whole_current_version_of_one_block_has_a_small_record(store):
    version, long_name = REF._replace(version_id="v1"), REF._replace(key="k" * 1024)
    for ref, size, content in [
        (REFS[0], 4097, bytes(4097)),
        (REFS[1], 100, range(1)),
        (REFS[2], 0, b""),
        (version, 3, b"old"),
        (long_name, 3, b"old"),
    ]:
        assert await store.insert(report(store, size, ref), content)
        assert record_of(store, ref) is None
    assert record_of(store, REF) is None
    await store.insert(report(store, 3), b"new")
    assert record_of(store, REF) and record_of(store, version) is None


async def test_a_name_that_shares_a_slot_and_a_tag_does_not_get_the_others_small_record(
    store, monkeypatch
):
    monkeypatch.setattr("proxy.store.small.records._locate", lambda _: (5, 1))
    await fill(store, REFS[:1])
    assert record_of(store, REFS[0]) and record_of(store, REFS[1]) is None


def would_be_served(store, ref=REF):
    record, bucket = record_of(store, ref), SimpleNamespace(name=ref.bucket, source="source")
    return record is not None and store.volume.validity.is_settled(record, bucket)


@pytest.mark.parametrize("key", [REF.key, ""], ids=["key", "bucket"])
async def test_a_write_ends_a_small_record_whose_row_cannot_be_found(store, key):
    await store.insert(report(store, 3), b"old")
    await store.change(lambda transaction: transaction.db.execute("DELETE FROM entries").close())
    assert would_be_served(store)
    await store.record_write(WRITE._replace(keys=[key]), write_fence.FOREVER)
    assert not would_be_served(store)


async def test_a_write_to_a_whole_bucket_leaves_other_buckets_their_small_records(store):
    other = REF._replace(bucket="other")
    await fill(store, [REF, other])
    await store.record_write(WRITE._replace(keys=[""]), write_fence.FOREVER)
    assert record_of(store) is None
    assert would_be_served(store, other)


async def test_a_small_record_is_not_served_once_its_name_was_pointed_elsewhere(tmp_path):
    async with store_with_records(tmp_path) as store:
        await store.insert(report(store, 3), b"old")
        assert would_be_served(store)
        await doubt_buckets(store, [REF.bucket])
        assert not would_be_served(store)
    async with opened_store(tmp_path) as store:
        assert record_of(store) and not would_be_served(store)


async def test_a_small_record_with_any_byte_damaged_is_not_used(store):
    await store.insert(report(store, 3), b"old")
    path = store.volume.directory.records
    sound = path.read_bytes()
    for place in range(len(sound)):
        path.write_bytes(sound[:place] + bytes([sound[place] ^ 1]) + sound[place + 1 :])
        assert record_of(store) is None
    path.write_bytes(sound)
    assert record_of(store)


async def test_a_cache_that_has_grown_gives_its_old_entries_small_records(tmp_path, monkeypatch):
    monkeypatch.setattr(record_writer, "FEWEST_ENTRIES", len(REFS))
    async with opened_store(tmp_path) as store:
        await fill(store, REFS[1:])
        await store.change(record_writer.count_entries)
        assert not store.volume.records.are_kept
        await fill(store, REFS[:1])
        await store.change(record_writer.count_entries)
        await rebuild_until(store, lambda: not store.volume.records.unposted_below)
        assert all(record_of(store, ref) for ref in REFS)


async def test_withdrawn_small_records_give_their_room_back(store, monkeypatch):
    monkeypatch.setattr("proxy.store.small.records._NEGLIGIBLE_BYTES", 0)
    records = store.volume.records
    await fill(store, REFS)
    needed = records.size
    await fill(store, REFS)
    assert records.size >= 2 * needed
    await rebuild_until(store, lambda: not (records.withdrawn_bytes or records.unposted_below))
    assert store.volume.directory.records.stat().st_size == records.size < 1.1 * needed
    assert all(record_of(store, ref) for ref in REFS)


async def test_small_records_count_against_the_size_and_a_rebuild_evicts_nothing(tmp_path):
    refs = [REF._replace(key=f"{number:0400}") for number in range(300)]
    async with opened_store(tmp_path, size=2**20, policy="lru") as store:
        await fill(store, refs)
        held = [ref for ref in refs if store.catalog.lookup(ref)]
        assert 10 < len(held) < len(refs)
        store.volume.records.begin_keeping()
        await store.change(record_writer._step)
        assert not await store.change(lambda transaction: space.trim(transaction, most=1))
        assert all(map(store.catalog.lookup, held))
        await fill(store, refs)
        assert record_of(store, refs[-1])
        assert await store.change(space.free_room) >= 0
        assert sum(bool(store.catalog.lookup(ref)) for ref in refs) < len(held)


async def leave_a_record(directory):
    async with store_with_records(directory) as store:
        await store.insert(report(store, 3), b"old")


async def test_small_records_outlast_a_clean_stop(tmp_path):
    await leave_a_record(tmp_path)
    for _ in range(2):
        async with opened_store(tmp_path) as store:
            assert store.blocks.body(record_of(store)) == b"old"


def run_sql(root, statement):
    with closing(sqlite3.connect(root / "index.db", isolation_level=None)) as db:
        db.execute(statement)


def garble_table(root):
    with (root / "index.cards").open("r+b") as file:
        file.seek(-100, os.SEEK_END)
        file.write(b"rot")


BETWEEN_RUNS = {
    "a release without records ran": lambda root: run_sql(
        root, "UPDATE state SET value = value + 1 WHERE name = 'clock'"
    ),
    "such a release crashed": lambda root: run_sql(root, "INSERT INTO state VALUES ('running', 1)"),
    "the index was deleted": lambda root: (root / "index.db").unlink(),
    "the file was cut": lambda root: os.truncate(root / "index.cards", 200),
    "the table was damaged": garble_table,
}


@pytest.mark.parametrize("event", BETWEEN_RUNS.values(), ids=BETWEEN_RUNS)
async def test_small_records_are_dropped_if_the_index_may_have_changed_without_them(
    tmp_path, event
):
    await leave_a_record(tmp_path)
    event(tmp_path)
    async with opened_store(tmp_path) as store:
        assert record_of(store) is None
        assert store.volume.directory.records.stat().st_size == 0


async def test_small_records_do_not_outlast_a_crash(tmp_path):
    await leave_a_record(tmp_path / "cache")
    async with opened_store(tmp_path / "cache") as store:
        assert record_of(store)
        shutil.copytree(tmp_path / "cache", tmp_path / "crashed")
    async with opened_store(tmp_path / "crashed") as store:
        assert store.catalog.lookup(REF) and record_of(store) is None


async def test_an_object_that_is_read_often_leaves_its_small_record_for_the_hot_map(tmp_path):
    await leave_a_record(tmp_path)
    async with opened_store(tmp_path) as store:
        entry_id, recency = record_of(store).id, store.volume.recency
        recency.resume(10**6)
        assert all(store.catalog.small_record(REF) for _ in range(1000))
        recency.touch(entry_id)
        assert not all(store.catalog.small_record(REF) for _ in range(1000))
        assert list(store.catalog.hot_ids()) == [entry_id]
