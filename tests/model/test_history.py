"""Readers and writers race on two workers, and the history is checked afterwards.

Each key has one writer, so its versions have one order, and their numbers show it.
"""

import contextlib
import hashlib
import http.client
import itertools
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import pytest

from tests.faults.forked import SmallRecordProxy
from tests.support.payloads import payload
from tests.support.scale import SCALE
from tests.support.workers import workers_of
from tests.support.world import BLOCK, range_header

SIZES = {"small": 1000, "large": 5 * BLOCK}
READERS = 6
READS_EACH = 400 * SCALE
READS_PER_WRITE = 8


class Write(NamedTuple):
    key: str
    version: int
    through_proxy: bool
    ended: int


class Listed(NamedTuple):
    """A version that a client saw in a listing."""

    key: str
    version: int
    ended: int


class Read(NamedTuple):
    key: str
    version: int
    validated: bool
    began: int


class Race:
    def __init__(self, world):
        self.world = world
        self.workers = workers_of(world)
        self.writes, self.reads, self.listed = [], [], []
        self.turns = {key: threading.Semaphore(0) for key in SIZES}
        self.is_over = False

    def run(self):
        for key in SIZES:
            self.world.put(key, *self._version(key, 0))
        with ThreadPoolExecutor(READERS + len(SIZES)) as pool:
            writers = [pool.submit(self._keep_writing, key) for key in SIZES]
            try:
                list(pool.map(self._keep_reading, range(READERS)))
            finally:
                self.is_over = True
                for turn in self.turns.values():
                    turn.release(READS_PER_WRITE)
            for writer in writers:
                writer.result()

    @staticmethod
    def _version(key, number):
        return payload(SIZES[key], number), {"x-amz-meta-number": str(number)}

    def _keep_writing(self, key):
        chance = random.Random(key)
        for number in itertools.count(1):
            for _ in range(READS_PER_WRITE):
                self.turns[key].acquire()
            if self.is_over:
                return
            body, headers = self._version(key, number)
            if worker := chance.choice([*self.workers, None, None]):
                answer = worker.send("PUT", self.world.path(key), headers, body).finish()
                assert answer.status == 200
            else:
                self.world.put(key, body, headers)
            self.writes.append(Write(key, number, bool(worker), time.monotonic_ns()))
            if not worker and chance.random() < 0.5:
                page = chance.choice(self.workers).send("GET", "/data?list-type=2").finish()
                assert hashlib.md5(body).hexdigest().encode() in page.body
                self.listed.append(Listed(key, number, time.monotonic_ns()))

    def _keep_reading(self, number):
        chance, worker = random.Random(number), self.workers[number % 2]
        left = READS_EACH
        while left:
            # A change in the middle of a response aborts it, and the reader dials again.
            aborted = contextlib.suppress(http.client.IncompleteRead, ConnectionResetError)
            with contextlib.closing(worker.connect()) as connection, aborted:
                while left:
                    left -= 1
                    self._read(connection, chance)

    def _read(self, connection, chance):
        key, validated = chance.choice(list(SIZES)), chance.random() < 0.5
        start, stop = sorted(chance.sample(range(SIZES[key]), 2))
        part, headers = chance.choice(
            [(slice(None), {}), (slice(start, stop), range_header(start, stop))]
        )
        began = time.monotonic_ns()
        connection.request("GET", self.world.path(key, "latest" * validated), headers=headers)
        response = connection.getresponse()
        assert response.status in (200, 206), response.read()
        version = int(response.headers["x-amz-meta-number"])
        is_one_version = response.read() == payload(SIZES[key], version)[part]
        assert is_one_version
        self.reads.append(Read(key, version, validated, began))
        self.turns[key].release()


def stale(reads, writes):
    """The reads that returned an older version than a write that had ended before they began."""
    events = [(write.ended, write) for write in writes] + [(read.began, read) for read in reads]
    newest, found = dict.fromkeys(SIZES, 0), []
    for _, event in sorted(events, key=lambda pair: pair[0]):
        if isinstance(event, Write | Listed):
            newest[event.key] = event.version
        elif event.version < newest[event.key]:
            found.append(event)
    return found


@pytest.mark.timeout(120 * SCALE)
@pytest.mark.parametrize("records", [False, True], ids=["hot", "records"])
def test_no_read_on_two_workers_is_older_than_a_write_that_it_must_see(
    make_world, monkeypatch, records
):
    if records:
        monkeypatch.setattr("tests.support.world.ProxyProcess", SmallRecordProxy)
    race = Race(make_world(process=True, server={"workers": 2}))
    race.run()
    validated = [read for read in race.reads if read.validated]
    print(f"{len(race.reads)} reads, {len(validated)} validated, {len(race.writes)} writes")
    assert stale(validated, race.writes) == []
    assert stale(race.reads, [write for write in race.writes if write.through_proxy]) == []
    assert race.listed
    assert stale(race.reads, race.listed) == []
    # Plain reads may miss a write out of band. That some do shows that the check can see it.
    assert stale(race.reads, race.writes)
    assert bool((race.world.settings.cache.dir / "index.cards").stat().st_size) == records
    assert len(race.reads) > 0.9 * READERS * READS_EACH
