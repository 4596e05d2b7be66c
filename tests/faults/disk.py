"""A disk that fails from its Nth call on, under a proxy that runs in this process.

It stands between the store and both `os` and SQLite. A call counts only if the fault could
strike it: a full disk still reads, and only opening takes a descriptor.
"""

import errno
import os
import sqlite3
import threading
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from proxy.store.disk import directory, files
from proxy.store.maintenance import upkeep
from proxy.store.model import schema
from tests.support.waiting import wait_until

OPEN, READ, GROW, CHANGE = "open", "read", "grow", "change"

_KINDS = {
    **dict.fromkeys(["pread", "preadv", "sendfile", "fstat", "listdir"], frozenset([READ])),
    **dict.fromkeys(["pwrite", "mkdir", "fsync"], frozenset([GROW, CHANGE])),
    **dict.fromkeys(["unlink", "rmdir", "ftruncate", "mknod"], frozenset([CHANGE])),
}


class Fault(NamedTuple):
    number: int
    sqlite_code: int
    strikes: set


FAULTS = {
    "full": Fault(errno.ENOSPC, sqlite3.SQLITE_FULL, {GROW}),
    "read-only": Fault(errno.EROFS, sqlite3.SQLITE_READONLY, {CHANGE}),
    "io-error": Fault(errno.EIO, sqlite3.SQLITE_IOERR, {OPEN, READ, CHANGE}),
    "no-descriptors": Fault(errno.EMFILE, sqlite3.SQLITE_CANTOPEN, {OPEN}),
}


class _Module:
    """Stands in for a module, with some of its functions replaced."""

    def __init__(self, module, **replacements):
        vars(self).update(vars(module), **replacements)


class Disk:
    def __init__(self, monkeypatch):
        self.struck = []
        self._fault = None
        self._lock = threading.Lock()
        self._is_upkeep_paused = self._is_tending = False
        calls = {name: partial(self._call, name) for name in _KINDS}
        for module in (files, directory, schema):
            monkeypatch.setattr(module, "os", _Module(os, open=self._open, **calls))
        monkeypatch.setattr(schema, "sqlite3", _Module(sqlite3, connect=self._connect))
        monkeypatch.setattr(upkeep.Upkeep, "_tend", self._pausable(upkeep.Upkeep._tend))

    def fail(self, name, nth=1, times=float("inf")):
        self.struck, self._seen, self._first, self._stop = [], 0, nth, nth + times
        self._fault = FAULTS[name]

    def heal(self):
        self._fault = None

    @contextmanager
    def without_upkeep(self):
        """Pause the upkeep, so that only requests are counted and nothing is repaired."""
        self._is_upkeep_paused = True
        wait_until(lambda: not self._is_tending, "the upkeep rests")
        try:
            yield
        finally:
            self._is_upkeep_paused = False

    def _pausable(self, tend):
        async def tend_unless_paused(*arguments):
            self._is_tending = True
            try:
                if not self._is_upkeep_paused:
                    await tend(*arguments)
            finally:
                self._is_tending = False

        return tend_unless_paused

    def _strike(self, call, kinds):
        with self._lock:
            if (fault := self._fault) and fault.strikes & kinds:
                self._seen += 1
                if self._first <= self._seen < self._stop:
                    self.struck.append(call)
                    return fault
        return None

    def _check_file(self, call, kinds):
        if fault := self._strike(call, kinds):
            raise OSError(fault.number, os.strerror(fault.number))

    def _check_index(self, call, kinds):
        if fault := self._strike(call, kinds):
            error = sqlite3.OperationalError(os.strerror(fault.number))
            error.sqlite_errorcode = fault.sqlite_code
            raise error

    def _call(self, name, *arguments):
        self._check_file(name, _KINDS[name])
        return getattr(os, name)(*arguments)

    def _open(self, path, flags, *mode):
        kinds = {OPEN, CHANGE} if flags & (os.O_WRONLY | os.O_RDWR) else {OPEN}
        self._check_file("open", kinds | {GROW} if flags & os.O_CREAT else kinds)
        return os.open(path, flags, *mode)

    def _connect(self, *arguments, **options):
        check = self._check_index

        class Connection(sqlite3.Connection):
            def execute(self, statement, *values):
                verb = statement.split()[0]
                check(verb, {READ} if verb in ("SELECT", "PRAGMA") else {GROW, CHANGE})
                return super().execute(statement, *values)

        check("connect", {OPEN})
        return sqlite3.connect(*arguments, **options, factory=Connection)
