"""A card never outlives what its row says, and costs no object its place."""

import asyncio
import os
import shutil
import sqlite3
from contextlib import asynccontextmanager, closing

import pytest

from proxy.store import dealing, doubts, space
from proxy.store.cards import MAX_CARD_BYTES
from proxy.store.repointing import doubt_buckets
from tests.support.stores import REF, opened_store, sighting
from tests.support.waiting import PATIENCE

WRITE = doubts.Write(id=1, worker=0, bucket=REF.bucket, keys=[REF.key])
REFS = [REF._replace(key=f"key-{number}") for number in range(300)]


def card_of(store, ref=REF):
    return store.volume.cards.find(ref, bytearray(MAX_CARD_BYTES), flags=0)


@asynccontextmanager
async def carded_store(directory, **settings):
    async with opened_store(directory, **settings) as store:
        store.volume.cards.begin_keeping()
        yield store


async def deal_until(store, condition):
    dealer = asyncio.create_task(dealing.keep_dealing(store.volume, store.change))
    async with asyncio.timeout(PATIENCE):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)
    dealer.cancel()


async def fill(store, refs, size=3):
    await asyncio.gather(*(store.insert(sighting(store, size, ref), bytes(size)) for ref in refs))


@pytest.fixture
async def store(tmp_path):
    async with carded_store(tmp_path / "cache") as store:
        yield store


async def test_a_card_follows_its_row(store):
    first = await store.insert(sighting(store, 3, etag="old"), b"old")
    assert (card_of(store).id, store.blocks.body(card_of(store))) == (first.id, b"old")
    await store.confirm(first, later := sighting(store, 3, etag="renamed"))
    assert (card_of(store).checked_at, card_of(store).lines) == (
        later.sent_at,
        b'ETag: "renamed"\r\n',
    )
    second = await store.insert(sighting(store, 3, etag="new"), b"new")
    assert store.blocks.body(card_of(store)) == b"new"
    await store.remove(second)
    assert card_of(store) is None


async def test_a_card_is_gone_before_the_change_to_its_row_is_committed(store):
    entry = await store.insert(sighting(store, 3), b"old")

    def delete_and_look(transaction):
        transaction.delete(entry.id, REF)
        return card_of(store)

    assert await store.change(delete_and_look) is None


async def test_only_a_whole_current_version_of_one_block_has_a_card(store):
    version, long_name = REF._replace(version_id="v1"), REF._replace(key="k" * 1024)
    for ref, size, content in [
        (REFS[0], 4097, bytes(4097)),
        (REFS[1], 100, range(1)),
        (REFS[2], 0, b""),
        (version, 3, b"old"),
        (long_name, 3, b"old"),
    ]:
        assert await store.insert(sighting(store, size, ref), content)
        assert card_of(store, ref) is None
    assert card_of(store, REF) is None
    await store.insert(sighting(store, 3), b"new")
    assert card_of(store, REF) and card_of(store, version) is None


async def test_a_name_that_shares_a_slot_and_a_tag_does_not_get_the_others_card(store, monkeypatch):
    monkeypatch.setattr("proxy.store.cards._locate", lambda _: (5, 1))
    await fill(store, REFS[:1])
    assert card_of(store, REFS[0]) and card_of(store, REFS[1]) is None


@pytest.mark.parametrize("key", [REF.key, ""], ids=["key", "bucket"])
async def test_a_write_withdraws_a_card_whose_row_cannot_be_found(store, key):
    await store.insert(sighting(store, 3), b"old")
    await store.change(lambda transaction: transaction.db.execute("DELETE FROM entries").close())
    assert card_of(store)
    await store.record_write(WRITE._replace(keys=[key]), doubts.FOREVER)
    assert card_of(store) is None


async def test_cards_show_the_doubt_when_a_name_is_pointed_elsewhere(store):
    await store.insert(sighting(store, 3), b"old")
    await doubt_buckets(store, [REF.bucket])
    assert card_of(store) is None
    await deal_until(store, lambda: card_of(store))
    assert card_of(store).doubted


async def test_a_card_with_any_byte_damaged_is_not_used(store):
    await store.insert(sighting(store, 3), b"old")
    path = store.volume.directory.cards
    sound = path.read_bytes()
    for place in range(len(sound)):
        path.write_bytes(sound[:place] + bytes([sound[place] ^ 1]) + sound[place + 1 :])
        assert card_of(store) is None
    path.write_bytes(sound)
    assert card_of(store)


async def test_a_cache_that_has_grown_gives_its_old_entries_cards(tmp_path, monkeypatch):
    monkeypatch.setattr(dealing, "FEWEST_ENTRIES", len(REFS))
    async with opened_store(tmp_path) as store:
        await fill(store, REFS[1:])
        await store.change(dealing.count_entries)
        assert not store.volume.cards.are_kept
        await fill(store, REFS[:1])
        await store.change(dealing.count_entries)
        await deal_until(store, lambda: not store.volume.cards.undealt_below)
        assert all(card_of(store, ref) for ref in REFS)


async def test_withdrawn_cards_give_their_room_back(store, monkeypatch):
    monkeypatch.setattr(dealing, "_NEGLIGIBLE_BYTES", 0)
    cards = store.volume.cards
    await fill(store, REFS)
    needed = cards.size
    await fill(store, REFS)
    assert cards.size >= 2 * needed
    await deal_until(store, lambda: not (cards.withdrawn_bytes or cards.undealt_below))
    assert store.volume.directory.cards.stat().st_size == cards.size < 1.1 * needed
    assert all(card_of(store, ref) for ref in REFS)


async def test_cards_count_against_the_size_and_a_dealing_evicts_nothing(tmp_path):
    refs = [REF._replace(key=f"{number:0400}") for number in range(300)]
    async with opened_store(tmp_path, size=2**20, policy="lru") as store:
        await fill(store, refs)
        held = [ref for ref in refs if store.catalog.lookup(ref)]
        assert 10 < len(held) < len(refs)
        store.volume.cards.begin_keeping()
        await store.change(dealing._step)
        assert not await store.change(lambda transaction: space.trim(transaction, most=1))
        assert all(map(store.catalog.lookup, held))
        await fill(store, refs)
        assert card_of(store, refs[-1])
        assert await store.change(space.free_room) >= 0
        assert sum(bool(store.catalog.lookup(ref)) for ref in refs) < len(held)


async def leave_a_card(directory):
    async with carded_store(directory) as store:
        await store.insert(sighting(store, 3), b"old")


async def test_cards_outlast_a_clean_stop(tmp_path):
    await leave_a_card(tmp_path)
    for _ in range(2):
        async with opened_store(tmp_path) as store:
            assert store.blocks.body(card_of(store)) == b"old"


def run_sql(root, statement):
    with closing(sqlite3.connect(root / "index.db", isolation_level=None)) as db:
        db.execute(statement)


def garble_table(root):
    with (root / "index.cards").open("r+b") as file:
        file.seek(-100, os.SEEK_END)
        file.write(b"rot")


BETWEEN_RUNS = {
    "a release without cards ran": lambda root: run_sql(
        root, "UPDATE state SET value = value + 1 WHERE name = 'clock'"
    ),
    "such a release crashed": lambda root: run_sql(root, "INSERT INTO state VALUES ('running', 1)"),
    "the index was deleted": lambda root: (root / "index.db").unlink(),
    "the file was cut": lambda root: os.truncate(root / "index.cards", 200),
    "the table was damaged": garble_table,
}


@pytest.mark.parametrize("event", BETWEEN_RUNS.values(), ids=BETWEEN_RUNS)
async def test_cards_are_dropped_if_the_index_may_have_changed_without_them(tmp_path, event):
    await leave_a_card(tmp_path)
    event(tmp_path)
    async with opened_store(tmp_path) as store:
        assert card_of(store) is None
        assert store.volume.directory.cards.stat().st_size == 0


async def test_cards_do_not_outlast_a_crash(tmp_path):
    await leave_a_card(tmp_path / "cache")
    async with opened_store(tmp_path / "cache") as store:
        assert card_of(store)
        shutil.copytree(tmp_path / "cache", tmp_path / "crashed")
    async with opened_store(tmp_path / "crashed") as store:
        assert store.catalog.lookup(REF) and card_of(store) is None


async def test_an_object_that_is_read_often_leaves_its_card_for_the_hot_map(tmp_path):
    await leave_a_card(tmp_path)
    async with opened_store(tmp_path) as store:
        entry_id, recency = card_of(store).id, store.volume.recency
        recency.resume(10**6)
        assert all(store.catalog.card(REF) for _ in range(1000))
        recency.touch(entry_id)
        assert not all(store.catalog.card(REF) for _ in range(1000))
        assert list(store.catalog.hot_ids()) == [entry_id]
