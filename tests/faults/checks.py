"""What must hold of a server and its directory, whatever has happened to them."""

import os
import sqlite3
from contextlib import closing

from tests.support.payloads import payload
from tests.support.waiting import wait_until
from tests.support.world import BLOCK

SMALL, LARGE = 1000, 5 * BLOCK + 7
LOUD_WARNING = "THE CACHE STARTS EMPTY"


def health(world):
    return world.request("GET", "/_/health").json()["status"]


def await_health(world, status):
    wait_until(lambda: health(world) == status, f"health says {status}")


def await_caching(world, key, body):
    """Each answer on the way to a hit must be right too."""

    def is_hit():
        outcome, received = world.get(key).served
        assert received == body
        return outcome == "HIT"

    wait_until(is_hit, f"{key} is cached again")


def stock(world, seed=0):
    """Cache objects that take each way through the store, and return their bodies."""
    bodies = {f"of-{size}": payload(size, seed) for size in (SMALL, 2 * BLOCK, LARGE)}
    for key, body in bodies.items():
        world.put(key, body)
        await_caching(world, key, body)
    return bodies


def object_files(world):
    return sorted(world.settings.cache.dir.glob("objects/*/*"))


def open_index(world):
    uri = f"{(world.settings.cache.dir / 'index.db').as_uri()}?mode=ro"
    return closing(sqlite3.connect(uri, uri=True, isolation_level=None))


def _unpaid_files(world):
    with open_index(world) as db:
        charges = dict(db.execute("SELECT id, charge FROM entries"))
    unpaid = list(world.settings.cache.dir.glob("trash/*"))
    for path in object_files(world):
        try:
            # A file system may add a block of its own to map a sparse file.
            if os.stat(path).st_blocks * 512 - 4096 > charges.get(int(path.name, 16), -4097):
                unpaid.append(path)
        except FileNotFoundError:
            continue
    return unpaid


def assert_no_leak(world):
    wait_until(lambda: not _unpaid_files(world), "the index accounts for every file")
    with open_index(world) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        books = "SELECT (SELECT total(charge) FROM usage) - (SELECT total(charge) FROM entries)"
        assert db.execute(books).fetchone() == (0,)
    wait_until(lambda: world.disk_use() <= world.settings.cache.size, "the cache is within size")
