"""Clients that reach one chosen worker of a real server for certain."""

import contextlib
import http.client
import json
import os
import signal
from urllib.parse import urlsplit

import psutil

from tests.support.client import Exchange
from tests.support.waiting import PATIENCE, wait_until


class _WorkerExchange(Exchange):
    def __init__(self, connection, method, target, headers, body):
        self._connection, self._response, self._received = connection, None, b""
        connection.request(method, target, body, headers or {})


class Worker:
    """The kernel picks a connection's worker, so each request redials until it gets this one."""

    def __init__(self, world, process, dialled):
        self.world, self.process = world, process
        self._spare = [self._reach() for _ in range(dialled)]

    def connect(self):
        return self._spare.pop() if self._spare else self._reach()

    def send(self, method, target, headers=None, body=None):
        return _WorkerExchange(self.connect(), method, target, headers, body)

    def begin_get(self, key, query=""):
        return self.send("GET", self.world.path(key, query))

    def get(self, key, query=""):
        return self.begin_get(key, query).finish()

    def api(self, method, path, document=None):
        body = None if document is None else json.dumps(document)
        headers = {"Content-Type": "application/json"}
        response = self.send(method, f"/_/api/{path}", headers, body).finish()
        assert response.status < 300, response.body
        return response.json()

    def catch_up(self):
        """Return once the worker's loop has taken in the requests that were sent before."""
        with contextlib.closing(self.connect()) as connection:
            for _ in range(3):
                _ask_health(connection)

    def kill(self):
        os.kill(self.process.pid, signal.SIGKILL)

    def _reach(self):
        return wait_until(self._dial, "a connection reaches the worker")

    def _dial(self):
        connection = http.client.HTTPConnection(urlsplit(self.world.url).netloc, timeout=PATIENCE)
        _ask_health(connection)
        ours = connection.sock.getsockname()
        if any(each.raddr == ours for each in self.process.net_connections("tcp4")):
            return connection
        connection.close()
        return None


def _ask_health(connection):
    connection.request("GET", "/_/health")
    connection.getresponse().read()


def workers_of(world, dialled=0):
    """Each with `dialled` connections ready.

    On a busy machine, dialling takes longer than one worker waits for another's HEAD or GET.
    """
    children = psutil.Process(world.proxy.process.pid).children()
    return [Worker(world, child, dialled) for child in children]
