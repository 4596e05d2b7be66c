"""Files that are damaged or deleted, under a running server or between its runs."""

import os
import random
import shutil
import sqlite3
from contextlib import closing

import pytest

from proxy.errors import StartError
from proxy.origin.ranges import Span
from proxy.store.disk.directory import CacheDirectory
from proxy.store.disk.files import BlockFile, CutShortError
from tests.faults.checks import (
    LARGE,
    LOUD_WARNING,
    assert_no_leak,
    await_caching,
    await_health,
    object_files,
    stock,
)
from tests.faults.load import Load
from tests.support.payloads import payload
from tests.support.waiting import wait_until
from tests.support.workers import workers_of
from tests.support.world import BLOCK

INDEX_FILES = ["index.db", "index.db-wal", "index.db-shm"]
PINS = {"pins": [{"bucket": "data", "prefix": "of-"}]}


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def delete(root, pattern):
    for path in [root] if pattern == "." else list(root.glob(pattern)):
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)


def give_user_data(world):
    headers = {"Content-Type": "application/json"}
    pinning = world.request("PUT", "/_/api/buckets/data/pin?prefix=of-", headers)
    assert pinning.status < 300, pinning.body
    return world.set_props({"versioning.min_matches": 2}), PINS


def user_data(world):
    return world.props(), world.request("GET", "/_/api/pins").json()


def await_all(world, bodies):
    for key, body in bodies.items():
        await_caching(world, key, body)


def test_a_damaged_block_is_fetched_again_and_no_other(world):
    world.warm("key", body := payload(LARGE))
    world.stop()
    overwrite(object_files(world)[0], 2 * BLOCK + 5, b"rot")
    world.start()
    await_caching(world, "key", body)
    assert world.origin.bytes_sent == BLOCK


def test_a_fill_does_not_turn_blocks_that_were_cut_off_into_zeros(world):
    world.put("key", body := payload(LARGE))
    for _ in range(2):
        assert world.get_range("key", 0, BLOCK).served[1] == body[:BLOCK]
    os.truncate(object_files(world)[0], 0)
    assert world.get_range("key", 3 * BLOCK, 4 * BLOCK).served[1] == body[3 * BLOCK : 4 * BLOCK]
    await_caching(world, "key", body)


def test_a_file_cut_during_its_fill_is_not_served(world):
    world.put("key", body := payload(LARGE))
    gate = world.origin.hold_body(at=2 * BLOCK)
    reader = world.begin_get("key")
    reader.read(2 * BLOCK)
    os.truncate(object_files(world)[0], 0)
    gate.release()
    assert reader.finish().served[1] == body
    await_caching(world, "key", body)


@pytest.mark.parametrize(
    "harm",
    [
        lambda index: index.unlink(),
        lambda index: os.truncate(index, 0),
        lambda index: os.truncate(index, 5000),
        lambda index: overwrite(index, 0, payload(4096)),
        lambda index: overwrite(index, index.read_bytes().index(b"old.stored"), b"old.\xed"),
        lambda index: overwrite(index, 4096, bytes(index.stat().st_size - 4096)),
    ],
    ids=["deleted", "emptied", "cut", "header", "trigger", "pages"],
)
def test_a_ruined_index_is_set_aside_loudly_and_user_data_survives(world, caplog, harm):
    kept, bodies = give_user_data(world), stock(world)
    world.stop()
    harm(world.settings.cache.dir / "index.db")
    world.start()
    await_all(world, bodies)
    assert LOUD_WARNING in caplog.text
    assert user_data(world) == kept
    assert_no_leak(world)


def test_stray_bytes_anywhere_in_the_index_bring_no_wrong_answer(world):
    chance, index = random.Random(0), world.settings.cache.dir / "index.db"
    bodies = stock(world)
    world.stop()
    sound = index.read_bytes()
    used = [offset for offset, byte in enumerate(sound) if byte]
    shutil.copytree(index.parent, saved := world.directory / "saved")
    for _ in range(25):
        shutil.rmtree(index.parent)
        shutil.copytree(saved, index.parent)
        for offset in chance.sample(used, 3):
            overwrite(index, offset, chance.randbytes(1))
        world.start()
        for key, body in bodies.items():
            assert world.get(key).served[1] == body
        await_health(world, "ok")
        world.stop()


def test_an_index_found_damaged_in_service_is_replaced(world, caplog):
    kept, bodies = give_user_data(world), stock(world)
    world.restart()
    with closing(sqlite3.connect(world.settings.cache.dir / "index.db")) as db, db:
        db.execute("UPDATE entries SET lines = CAST('ETag: wrong' AS BLOB)")
    await_all(world, bodies)
    assert LOUD_WARNING in caplog.text
    assert user_data(world) == kept


@pytest.mark.parametrize(
    "pattern",
    [*INDEX_FILES, "warmget.json", "p*.json", "objects/*/*", "objects/*", "objects", "*", "."],
)
def test_deleting_files_under_a_running_server_is_harmless(world, caplog, pattern):
    kept, bodies, root = give_user_data(world), stock(world), world.settings.cache.dir
    delete(root, pattern)
    bodies["of-1000"] = b"written since"
    assert world.request("PUT", world.path("of-1000"), body=b"written since").status == 200
    await_all(world, bodies)
    names = ["warmget.json", "properties.json", "pins.json", *INDEX_FILES]
    wait_until(lambda: all((root / name).exists() for name in names), "the files are back")
    await_health(world, "ok")
    assert (LOUD_WARNING in caplog.text) == (pattern in [*INDEX_FILES, "*", "."])
    with pytest.raises(StartError, match="another warmget server"):
        CacheDirectory(root)
    world.restart()
    await_all(world, bodies)
    assert user_data(world) == kept
    assert_no_leak(world)


def test_deleting_files_under_busy_workers_is_harmless(make_world):
    world = make_world(process=True, server={"workers": 2})
    kept, load, root = give_user_data(world), Load(world, seed=0), world.settings.cache.dir
    for number, pattern in enumerate(["index.db-wal", "index.db-shm", "."], 1):
        load.check_every_key()  # not under load, where a write may rightly cut a read off
        with load.running():
            load.advance(40)
            delete(root, pattern)
            wait_until(lambda n=number: world.proxy.log.count(LOUD_WARNING) >= n, "it is noticed")
        load.check_every_key()
        await_health(world, "ok")
    for worker in workers_of(world):
        worker.kill()
    assert user_data(world) == kept
    assert "Traceback" not in world.proxy.log
    assert_no_leak(world)


def test_a_directory_taken_over_by_another_server_is_left_to_it(disk, world):
    bodies, root = stock(world), world.settings.cache.dir
    with disk.without_upkeep():
        shutil.rmtree(root)
        other = CacheDirectory(root)
    await_health(world, "degraded")
    for key, body in bodies.items():
        assert world.get(key).served == ("BYPASS", body)
    assert list(root.iterdir()) == []
    other.release()
    await_all(world, bodies)


@pytest.mark.parametrize("harm", [os.unlink, lambda marker: os.truncate(marker, 0)])
def test_a_cache_that_has_lost_its_marker_is_still_ours(world, harm):
    world.warm("key", b"body")
    world.stop()
    harm(world.settings.cache.dir / "warmget.json")
    world.start()
    assert world.get("key").served == ("HIT", b"body")


def test_reserving_room_does_not_hide_that_a_file_was_cut(tmp_path):
    file = BlockFile(os.open(tmp_path / "cut", os.O_RDWR | os.O_CREAT))
    file.allocate(Span(2 * BLOCK, 4 * BLOCK))
    with pytest.raises(CutShortError):
        file.check_length(4 * BLOCK)
