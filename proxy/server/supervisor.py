"""Runs several workers as processes, and replaces any that dies.

It keeps each worker's socket open, so connections wait for a replacement and are not refused.
"""

import contextlib
import ctypes
import logging
import multiprocessing
import os
import signal
import socket
import time
from collections.abc import Callable
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess

from proxy.errors import StartError
from proxy.store.shared.memory import Shared

log = logging.getLogger(__name__)

# Runs the worker of that number until it is signalled, and calls back once it is serving.
Work = Callable[[int, socket.socket, Callable[[], None]], None]

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_PR_SET_PDEATHSIG = 1
_RETRY_SECONDS = 1.0


class Supervisor:
    def __init__(self, work: Work, listeners: list[socket.socket], shared: Shared) -> None:
        self._pid = os.getpid()
        self._work = work
        self._listeners = listeners
        self._shared = shared
        self._context = multiprocessing.get_context("fork")  # the workers inherit shared memory
        self._workers: dict[int, BaseProcess] = {}
        self._stop_asked, self._ask_stop = os.pipe()

    def run(self, on_ready: Callable[[], None]) -> None:
        """Returns after a stop signal. Raises `StartError` if a worker cannot start at all."""
        for number in STOP_SIGNALS:
            signal.signal(number, lambda *_: os.write(self._ask_stop, b"!"))
        try:
            for report in [self._spawn(number) for number in range(len(self._listeners))]:
                _await_start(report)
            on_ready()
            while self._stop_asked not in wait([self._stop_asked, *self._sentinels()]):
                self._replace_dead()
        finally:
            for listener in self._listeners:
                listener.close()
            for worker in self._workers.values():
                worker.terminate()
            for worker in self._workers.values():
                worker.join()

    def _sentinels(self) -> list[int]:
        return [worker.sentinel for worker in self._workers.values()]

    def _replace_dead(self) -> None:
        for number in [n for n, worker in self._workers.items() if wait([worker.sentinel], 0)]:
            dead = self._workers[number]
            dead.join()
            log.error("worker %d ended with status %s; replacing it", number, dead.exitcode)
            self._shared.restamp_all()  # it may have died between a commit and telling the others
            try:
                _await_start(self._spawn(number))
            except StartError as error:
                log.error("worker %d cannot start: %s", number, error)
                time.sleep(_RETRY_SECONDS)

    def _spawn(self, number: int) -> Connection:
        receiver, sender = self._context.Pipe(duplex=False)
        self._workers[number] = self._context.Process(target=self._child, args=(number, sender))
        with sender:
            self._workers[number].start()
        return receiver

    def _child(self, number: int, report: Connection) -> None:
        # An orphan would keep the port and the cache directory from the next server.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != self._pid:  # the supervisor died before that took effect
            return
        for stop_signal in STOP_SIGNALS:
            signal.signal(stop_signal, signal.SIG_DFL)
        listener = self._listeners.pop(number)
        for other in self._listeners:
            other.close()
        try:
            self._work(number, listener, lambda: report.send(None))
        except StartError as error:
            report.send(str(error))


def _await_start(report: Connection) -> None:
    failure = "a worker died as it started"
    with report, contextlib.suppress(EOFError):
        failure = report.recv()
    if failure:
        raise StartError(failure)
