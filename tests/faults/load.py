"""Clients that read and write a few keys until their server dies, and judge every answer."""

import http.client
import random
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from tests.faults.checks import LARGE, SMALL
from tests.support.payloads import payload
from tests.support.waiting import wait_until
from tests.support.world import BLOCK, range_header

_SIZES = {
    f"key-{number}": size for number, size in enumerate([SMALL, 2 * BLOCK, LARGE, 12 * BLOCK] * 4)
}
_CLIENTS = 4
_LULL_SECONDS = 0.2
_VERSION = "x-amz-meta-version"


def _body(key, version):
    return payload(_SIZES[key], f"{key}/{version}")


class Load:
    def __init__(self, world, seed):
        self.counts = Counter()
        self._world = world
        self._chance = random.Random(seed)
        self._sent = dict.fromkeys(_SIZES, 0)
        self._acknowledged = dict.fromkeys(_SIZES, 0)
        self._stopping = threading.Event()
        self._progress = threading.Semaphore(0)
        for key in _SIZES:
            world.put(key, _body(key, 0), {_VERSION: "0"})

    @contextmanager
    def running(self):
        self._stopping.clear()
        with ThreadPoolExecutor(_CLIENTS) as pool:
            clients = [pool.submit(self._client, n, self._chance.random()) for n in range(_CLIENTS)]
            try:
                yield
            finally:
                self._stopping.set()
        for client in clients:
            self.counts += client.result()
        origin = self._world.origin
        wait_until(lambda: all(call.finished for call in origin.calls), "the origin is idle")
        origin.forget_calls()
        origin.cut_short.clear()

    def advance(self, most):
        """Return at a random moment, within about this many requests."""
        self._progress = threading.Semaphore(0)
        for _ in range(self._chance.randint(1, most)):
            if not self._progress.acquire(timeout=_LULL_SECONDS):
                break  # every client has met a failure, or waits for a worker to be replaced

    def check_every_key(self):
        for key in _SIZES:
            assert self._read(key, "HEAD")
        for key in _SIZES:
            assert self._read(key, "GET")

    def _client(self, number, seed):
        """Stops at the first failure, since a write of unknown outcome might take effect late."""
        chance, counts, keys = random.Random(seed), Counter(), list(_SIZES)
        own = keys[number * len(keys) // _CLIENTS : (number + 1) * len(keys) // _CLIENTS]
        while not self._stopping.is_set():
            try:
                if chance.random() < 0.2:
                    self._write(chance.choice(own))
                    counts["writes"] += 1
                else:
                    key = chance.choice(keys)
                    span = sorted(chance.sample(range(_SIZES[key]), 2))
                    counts["reads"] += self._read(key, "GET", chance.choice([span, None]))
            except (ConnectionError, http.client.HTTPException):
                break
            self._progress.release()
        return counts

    def _write(self, key):
        version = self._sent[key] = self._sent[key] + 1
        world, headers = self._world, {_VERSION: str(version)}
        response = world.request("PUT", world.path(key), headers, _body(key, version))
        assert response.status == 200, response.body
        self._acknowledged[key] = version

    def _read(self, key, method, span=None):
        oldest = self._acknowledged[key]
        response = self._world.request(method, self._world.path(key), span and range_header(*span))
        if not response.complete or "Content-Length" not in response.headers:
            return False
        assert response.status in (200, 206), response.body
        version = int(response.headers[_VERSION])
        assert version >= oldest, f"{key}: version {version} after {oldest} was acknowledged"
        if method == "GET":
            is_right = response.body == _body(key, version)[slice(*span or [None])]
            assert is_right, f"{key}: wrong bytes in a {response.cache} of {span}"
        return True
