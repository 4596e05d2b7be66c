"""The real server as a process, forked from one that has already paid for the imports."""

import logging
import multiprocessing
import os
import sys

import pytest

from proxy.server.run import serve
from tests.support.proxies import ProxyProcess
from tests.support.small_records import use_small_records
from tests.support.waiting import PATIENCE, wait_until

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["pytest", __name__])


def _serve(settings, log, with_records):
    if with_records:
        use_small_records(pytest.MonkeyPatch())
    with log.open("ab") as file:
        os.dup2(file.fileno(), sys.stderr.fileno())
    logging.basicConfig(level=logging.INFO)
    serve(settings)


class ForkedProxy(ProxyProcess):
    with_records = False

    def __init__(self, settings, directory):
        self._log = directory / "warmget.log"
        self._log.write_bytes(b"")
        self.process = _Process(target=_serve, args=(settings, self._log, self.with_records))
        self.process.start()
        try:
            self.url = wait_until(self._announced_url, "the proxy listens")
        except BaseException:
            self.kill()
            raise


class SmallRecordProxy(ForkedProxy):
    with_records = True


class _Process(_context.Process):
    """Has as much of `Popen`'s interface as `ProxyProcess` needs."""

    def poll(self):
        return self.exitcode

    def wait(self, timeout=PATIENCE):
        self.join(timeout)
        return self.exitcode
