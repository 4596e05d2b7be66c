"""The writer's contract: changes are isolated, bounded and charged."""

import asyncio
import os
import sqlite3
from collections import Counter

import pytest

from proxy.errors import DiskError
from proxy.origin.ranges import Span
from proxy.store.index import catalog, changes, space
from proxy.store.index.transaction import Transaction
from proxy.store.model import write_fence
from proxy.store.model.block_sums import PAGE_BLOCKS
from proxy.store.model.description import Description
from proxy.store.model.entry import block_sum
from proxy.store.reservation import Reservation
from tests.support.stores import REF, opened_store, report

BLOCK = 4096


def named(number):
    return REF._replace(key=f"key-{number}")


async def fill(store, count):
    inserts = (store.insert(report(store, 3, named(n)), b"abc") for n in range(count))
    return await asyncio.gather(*inserts)


async def query(store, text):
    return await store.change(lambda transaction: transaction.db.execute(text).fetchall())


@pytest.mark.parametrize("fault", [UnicodeError(), sqlite3.DataError(), OSError()])
async def test_a_change_that_raises_is_undone_and_fails_alone(store, fault):
    transactions = set()

    def insert(number, transaction):
        transactions.add(transaction.id)
        row, _ = changes.insert(transaction, report(store, 3, named(number)), b"abc")
        if number == 3:
            raise fault
        return row[0]

    with store.volume.locks.holding_index():  # so that they queue up
        jobs = [store.change(lambda txn, number=n: insert(number, txn)) for n in range(6)]
        outcomes = asyncio.gather(*jobs, return_exceptions=True)
        await asyncio.sleep(0)
    outcomes = await outcomes
    assert len(transactions) <= 2
    assert isinstance(outcomes.pop(3), UnicodeError | DiskError)
    assert store.catalog.lookup(named(3)) is None
    assert outcomes == [store.catalog.lookup(named(number)).id for number in (0, 1, 2, 4, 5)]
    files = store.volume.files
    assert sorted(each for folder in files.folders() for each in files.ids(folder)) == outcomes


async def test_a_large_object_evicts_in_slices_and_lets_other_changes_in(tmp_path, monkeypatch):
    deleted, delete = Counter(), Transaction.delete

    def counting(transaction, *arguments):
        deleted[transaction.id] += 1
        delete(transaction, *arguments)

    async with opened_store(tmp_path, size=2**21, policy="lru") as store:
        await fill(store, 600)
        monkeypatch.setattr(Transaction, "delete", counting)
        large = asyncio.create_task(store.insert(report(store, 2**19), bytes(2**19)))
        turns = 0
        while not large.done():
            turns += await store.change(lambda _: 1)
        assert large.result()
    assert deleted.total() > 100
    assert max(deleted.values()) <= space.SLICE
    assert turns >= 5


async def test_deferred_inserts_share_a_commit_and_do_not_become_hot(store):
    statements = []
    await store.change(lambda transaction: transaction.db.set_trace_callback(statements.append))
    statements.clear()
    await asyncio.gather(
        *(store.insert_later(report(store, 3, named(n)), b"abc", 0) for n in range(20))
    )
    assert statements.count("COMMIT") <= 2
    assert not list(store.catalog.hot_ids())
    for number in range(20):
        assert await store.read(store.catalog.lookup(named(number)), Span(0, 3)) == b"abc"


async def test_a_deferred_insert_that_needs_many_evictions_is_finished(tmp_path):
    async with opened_store(tmp_path, size=2**21, policy="lru") as store:
        await fill(store, 600)
        await store.insert_later(report(store, 2**18), bytes(2**18), 0)
        assert store.catalog.lookup(REF).stored == 2**18


async def test_a_deferred_insert_reports_a_failing_disk(store, monkeypatch):
    def fail(*_):
        raise OSError("no disk")

    monkeypatch.setattr(Transaction, "create_file", fail)
    with pytest.raises(DiskError):
        await store.insert_later(report(store, 3), b"abc", 0)
    assert store.health.degraded
    assert store.catalog.lookup(REF) is None


@pytest.mark.parametrize(("cores", "gives_way"), [({0}, True), ({0, 1}, False)])
async def test_a_jobs_insert_gives_way_only_on_a_lone_core(tmp_path, monkeypatch, cores, gives_way):
    yields = []
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: cores)
    monkeypatch.setattr(os, "sched_yield", lambda: yields.append(1))
    async with opened_store(tmp_path) as store:
        assert await store.insert(report(store, 3), b"abc", gives_way=True)
    assert bool(yields) == gives_way


async def test_free_room_is_counted_again_after_a_change_and_after_its_undoing(store):
    def count_around_an_insert(transaction):
        before = space.free_room(transaction)
        transaction.begin_savepoint()
        changes.insert(transaction, report(store, BLOCK), bytes(BLOCK))
        during = space.free_room(transaction)
        transaction.undo_to_savepoint()
        return before - during, before - space.free_room(transaction)

    assert await store.change(count_around_an_insert) == (space.disk_cost(BLOCK), 0)


async def test_a_write_fences_an_insert_that_follows_it_in_the_same_transaction(store):
    def insert_around_a_write(transaction):
        changes.insert(transaction, report(store, 3, named(0)), b"abc")
        write = write_fence.Write(1, 0, REF.bucket, [REF.key])
        changes.record_write(transaction, write, write_fence.FOREVER)
        changes.insert(transaction, report(store, 3), b"old")

    await store.change(insert_around_a_write)
    assert not store.catalog.lookup(named(0)).doubted
    assert store.catalog.lookup(REF).doubted


async def test_a_block_of_a_huge_object_writes_one_page(store):
    last = 2**36 // BLOCK - 1
    entry = await store.insert(report(store, 2**36), range(last, last + 1))
    room = Reservation(store, entry, range(last, last + 1))
    file = await room.open(is_admitted=True)
    await room.cover(2**36)
    file.write(last * BLOCK, data := b"x" * BLOCK)
    await store.set_blocks(entry, {last: block_sum(data)})
    assert (entry.stored, entry.has(last), entry.has(0)) == (BLOCK, True, False)
    assert await store.read(entry, Span(last * BLOCK, 2**36), rehash=True) == data
    sizes = "SELECT length(sums) FROM entries UNION ALL SELECT length(sums) FROM block_pages"
    assert await query(store, sizes) == [(0,), (8 * PAGE_BLOCKS,)]
    await store.remove(entry)
    assert await query(store, sizes) == []


async def test_room_is_taken_as_bytes_arrive_and_what_is_unused_is_given_back(store):
    async def charged():
        [(charge,)] = await query(store, "SELECT charge FROM entries")
        return (charge - space.NAME_COST) // BLOCK

    entry = await store.insert(report(store, 1000 * BLOCK), range(1000))
    room = Reservation(store, entry, range(1000))
    await room.open(is_admitted=True)
    assert await charged() == 0
    for arrived in (1, 2, 3, 10, 11, 100, 101):
        await room.cover(arrived * BLOCK)
        assert arrived <= await charged() <= 2 * arrived
    await room.release(101 * BLOCK)
    assert await charged() == 101


@pytest.mark.parametrize("margin", [write_fence.FOREVER, write_fence.UNKNOWN_OUTCOME_NS])
async def test_the_fence_has_a_bounded_number_of_rows_and_forgets_no_write(store, margin):
    now = store.volume.shared.now
    for number in range(30):
        keys = [f"{number}/{each}" for each in range(200)]
        write = write_fence.Write(number + 1, 0, REF.bucket, keys)
        await store.record_write(write, min(now() + margin, write_fence.FOREVER))
    [(rows,)] = await query(store, "SELECT count(*) FROM doubts")
    assert rows <= write_fence.row_limit(store.volume.log_budget) + 30 < 3000
    for key in ("0/0", "29/199"):
        assert (await store.insert(report(store, 3, REF._replace(key=key)), b"old")).doubted
    other = REF._replace(bucket="other")
    assert not (await store.insert(report(store, 3, other), b"old")).doubted


async def test_the_index_gives_its_pages_back(store):
    [(empty,)] = await query(store, "PRAGMA page_count")
    await fill(store, 1000)
    assert (await query(store, "PRAGMA page_count"))[0][0] > 3 * empty
    write = write_fence.Write(1, 0, REF.bucket, [""])
    await store.record_write(write, store.volume.shared.now())
    assert await query(store, "PRAGMA page_count") == [(empty,)]


async def test_the_hot_maps_bound_counts_headers(store, monkeypatch):
    monkeypatch.setattr(catalog, "_HOT_BYTES", 100_000)
    for number in range(50):
        plain = report(store, 3, named(number))
        size, _, *rest = plain.description.columns
        described = Description(size, b"x-amz-meta-a: %b\r\n" % (b"a" * 8000), *rest)
        assert await store.insert(plain._replace(description=described), b"abc")
    assert 5 < len(list(store.catalog.hot_ids())) <= 100_000 // 8000
