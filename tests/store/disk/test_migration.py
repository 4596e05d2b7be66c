"""A directory of format 1 becomes one of format 2, wherever a kill interrupts that."""

import itertools
import json
import multiprocessing
import os
import shutil
import signal
import sqlite3
import sys
import time
from array import array
from contextlib import closing
from pathlib import Path

import pytest

from proxy.config.settings import CacheSettings
from proxy.origin.protocol import ObjectRef
from proxy.origin.ranges import Span
from proxy.store.disk import directory, migration
from proxy.store.model.description import Description
from proxy.store.model.entry import seal
from proxy.store.volume import Volume
from tests.store.test_formats import check_whole
from tests.support.stores import REF, opened_store, report

LARGE = ObjectRef("data", "large")


@pytest.fixture
def format_1(tmp_path):
    """The kept directory, and in it an object of 1,000 blocks of which one is there."""
    root = tmp_path / "format-1"
    shutil.copytree(Path(__file__).parents[1] / "formats" / "1", root)
    with closing(sqlite3.connect(root / "index.db", isolation_level=None)) as db:
        db.row_factory = sqlite3.Row
        row = dict(db.execute("SELECT * FROM entries").fetchone())
        sums = array("Q", bytes(8000))
        sums[700] = array("Q", row["sums"])[0]
        lines = (row[name] for name in ("lines", "whole_lines", "checksum_lines", "facts"))
        row |= {"id": row["id"] + 1, "key": LARGE.key, "size": 4096_000, "stored": 4096}
        row |= {"seal": seal(LARGE, Description(row["size"], *lines)), "sums": sums.tobytes()}
        db.execute(f"INSERT INTO entries VALUES ({', '.join('?' * len(row))})", [*row.values()])
    with (root / f"objects/{row['id'] >> 10:x}/{row['id']:x}").open("wb") as file:
        file.truncate(row["size"])
        file.seek(700 * 4096)
        file.write(b"warmget\n" * 512)
    return root


async def check_migrated(root):
    async with opened_store(root) as store:
        await check_whole(store)
        large, span = store.catalog.lookup(LARGE), Span(700 * 4096, 701 * 4096)
        assert await store.read(large, span, rehash=True) == b"warmget\n" * 512
        assert not large.has(699)
    assert json.loads((root / "warmget.json").read_text()) == {"format": 2}
    assert not list(root.glob("*.new*"))
    with closing(sqlite3.connect(root / "index.db")) as db:
        pragmas = ("user_version", "auto_vacuum", "journal_mode", "integrity_check")
        assert [db.execute(f"PRAGMA {name}").fetchone()[0] for name in pragmas] == [
            2,
            1,
            "wal",
            "ok",
        ]


def start_until_killed(root, at_line):
    """Start, and die at the Nth line that the migration or the writing of the marker runs."""
    lines = itertools.count(1)

    def trace(frame, event, _):
        code = frame.f_code
        if code.co_filename != migration.__file__ and code is not directory.write_durably.__code__:
            return None
        if event == "line" and next(lines) == at_line:
            os.kill(os.getpid(), signal.SIGKILL)
        return trace

    sys.settrace(trace)
    Volume(CacheSettings(dir=root, size=2**24, block_size=4096)).close()


async def test_a_kill_at_any_step_of_the_migration_loses_nothing(format_1, tmp_path):
    context = multiprocessing.get_context("fork")
    for at_line in itertools.count(1):
        root = shutil.copytree(format_1, tmp_path / str(at_line))
        child = context.Process(target=start_until_killed, args=(root, at_line))
        child.start()
        child.join()
        assert child.exitcode in (0, -signal.SIGKILL)
        await check_migrated(root)
        shutil.rmtree(root)
        if child.exitcode == 0:
            break
    assert at_line > 30


async def test_a_cache_that_doubts_have_filled_heals_and_keeps_those_that_matter(format_1):
    now = time.time_ns()
    with closing(sqlite3.connect(format_1 / "index.db")) as db, db:
        lapsed = (("data", f"{number:0100}", now, 1, 0) for number in range(50_000))
        db.executemany("INSERT INTO doubts VALUES (?, ?, ?, ?, ?)", lapsed)
        db.execute("INSERT INTO doubts VALUES ('other', 'key', ?, 1, 0)", (now + 600 * 10**9,))
    assert (format_1 / "index.db").stat().st_size > 2**22
    async with opened_store(format_1, size=2**22) as store:
        assert (format_1 / "index.db").stat().st_size < 2**17
        await check_whole(store)
        assert not (await store.insert(report(store, 3), b"new")).doubted
        assert (await store.insert(report(store, 3, REF._replace(bucket="other")), b"new")).doubted
