"""The operations that the sweeps break. Each is set up under a new key, and then acted out.

`act` returns whether the client got all that it asked for, and fails on any wrong answer.
"""

import itertools

from tests.faults.checks import LARGE, SMALL, await_caching
from tests.support.payloads import checksum_headers, payload
from tests.support.world import BLOCK

SETTINGS = {"size": 2**20, "policy": "lru"}
_numbers = itertools.count()


def _is_right(response, body):
    if response.status >= 500:
        return False
    assert response.status in (200, 206), response.body
    assert response.body == body or not response.complete
    return response.complete


class Fill:
    size = LARGE

    def __init__(self, world):
        self.world, self.key = world, f"key-{next(_numbers)}"
        self.change()
        self.prepare()

    def change(self):
        self.body = payload(self.size, next(_numbers))
        self.world.put(self.key, self.body, checksum_headers("crc32", self.body))

    def prepare(self):
        pass

    def act(self):
        return _is_right(self.world.get(self.key), self.body)

    def check_afterwards(self):
        await_caching(self.world, self.key, self.body)


class FillSmall(Fill):
    size = SMALL


class FillGaps(Fill):
    def prepare(self):
        assert self.world.get_range(self.key, 2 * BLOCK, 3 * BLOCK).complete


class Validate(Fill):
    def prepare(self):
        await_caching(self.world, self.key, self.body)

    def act(self):
        return _is_right(self.world.get(self.key, "latest"), self.body)


class ValidateChanged(Validate):
    def prepare(self):
        super().prepare()
        self.change()

    def check_afterwards(self):
        assert self.act()
        super().check_afterwards()


class Write(Validate):
    size = SMALL

    def act(self):
        world, new = self.world, payload(self.size, next(_numbers))
        is_acknowledged = world.request("PUT", world.path(self.key), body=new).status == 200
        self.body = world.origin.buckets[world.bucket].current[self.key].body
        assert self.body == new or not is_acknowledged
        world.put(self.key, self.body, checksum_headers("crc32", self.body))
        return _is_right(world.get(self.key), self.body) and is_acknowledged

    def check_afterwards(self):
        # After a write of unknown outcome the key is validated for a while, and so is no hit.
        for _ in range(2):
            assert self.world.get(self.key).served[1] == self.body


class WriteAndKeep(Write):
    def prepare(self):
        self.world.set_props({"cache_on_write": True})
        super().prepare()


class Evict(Fill):
    """Two do not fit in the cache, so it must evict the one that came before it."""

    size = SETTINGS["size"] // 2

    def prepare(self):
        self.victim = self.key, self.body
        await_caching(self.world, *self.victim)
        self.key += "-newcomer"
        self.change()

    def check_afterwards(self):
        assert self.world.get(self.victim[0]).served[1] == self.victim[1]
        super().check_afterwards()


STORIES = [Fill, FillSmall, FillGaps, Validate, ValidateChanged, Write, WriteAndKeep, Evict]
