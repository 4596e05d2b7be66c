"""`kill -9` under load. KILL_ROUNDS and KILL_SEED in the environment lengthen and vary it."""

import contextlib
import os
import random
import shutil

import psutil
import pytest

from tests.faults.checks import assert_no_leak, object_files
from tests.faults.forked import ForkedProxy, SmallRecordProxy
from tests.faults.load import Load
from tests.support.waiting import wait_until

ROUNDS = int(os.environ.get("KILL_ROUNDS", 20))
SEED = int(os.environ.get("KILL_SEED", 0))
# The objects take twice the cache's size, so that eviction never rests.
SETTINGS = {
    "process": True,
    "origin": {"anonymous": True},
    "server": {"workers": 2},
    "cache": {"size": 5 * 2**19, "policy": "lru"},
    "defaults": {"cache_on_write": True},
}


@pytest.fixture(autouse=True)
def _quick_starts(monkeypatch):
    monkeypatch.setattr("tests.support.world.ProxyProcess", ForkedProxy)


def is_dead(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE and process.num_threads() == 1
    return True


def kill_server(world):
    supervisor = psutil.Process(world.proxy.process.pid)
    supervisor.suspend()  # so that it forks no worker that we do not know of
    wait_until(lambda: supervisor.status() == psutil.STATUS_STOPPED, "the supervisor is still")
    workers = supervisor.children()
    world.proxy.kill()
    wait_until(lambda: all(map(is_dead, workers)), "the workers have gone with their supervisor")


def kill_worker(world, chance):
    chance.choice(psutil.Process(world.proxy.process.pid).children()).kill()


@pytest.mark.timeout(60 + 5 * ROUNDS)
def test_a_kill_leaves_no_wrong_byte_no_old_object_and_no_leak(make_world, monkeypatch):
    """Each round kills a worker, then the server. Every other run keeps small-object records."""
    world, chance = make_world(**SETTINGS), random.Random(SEED)
    load = Load(world, SEED)
    for number in range(ROUNDS):
        with load.running():
            load.advance(40)
            kill_worker(world, chance)
            load.advance(30)
            kill_server(world)
        assert "Traceback" not in world.proxy.log
        proxy = ForkedProxy if number % 2 else SmallRecordProxy
        monkeypatch.setattr("tests.support.world.ProxyProcess", proxy)
        world.start()
        load.check_every_key()
        assert_no_leak(world)
        assert "STARTS EMPTY" not in world.proxy.log
    assert min(load.counts["reads"], load.counts["writes"]) > ROUNDS
    print(f"{ROUNDS} rounds, seed {SEED}: {dict(load.counts)}")


def spoil(path, chance):
    """What a power cut does to data that was not synced: it loses a tail, or some pages."""
    size = path.stat().st_size
    start = chance.randint(0, size)
    with path.open("r+b") as file:
        if chance.random() < 0.5:
            file.truncate(start)
        else:
            file.seek(start)
            file.write(bytes(min(chance.choice([4096, size]), size - start)))


def test_a_power_cut_leaves_no_wrong_byte_and_no_old_object(make_world):
    world, chance = make_world(**SETTINGS), random.Random(SEED)
    load, root = Load(world, SEED), world.settings.cache.dir
    properties = world.set_props({"versioning.min_matches": 2})
    for _ in range(5):
        with load.running():
            load.advance(80)
            kill_server(world)
        for path in [*object_files(world), root / "index.db-wal", root / "index.db-shm"]:
            spoil(path, chance)
        spoil(shutil.copy(root / "properties.json", root / "properties.json.new"), chance)
        world.start()
        load.check_every_key()
        assert world.props() == properties
        assert "Traceback" not in world.proxy.log
