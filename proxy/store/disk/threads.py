"""Threads that wait for the disk. Under load, a call costs a third of what an executor's does."""

import asyncio
import contextlib
import os
import queue
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, TypeVarTuple

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

_Job = tuple[Callable[[], Any], asyncio.Future[Any]]


class DiskThreads:
    def __init__(self, most: int, name: str, niceness: int = 10) -> None:
        self._most = most
        self._name = name
        self._niceness = niceness
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._unsettled = 0
        self._is_stopped = False

    def run(self, work: Callable[[*Arguments], T], *arguments: *Arguments) -> asyncio.Future[T]:
        """Work that has not begun is skipped if the future is cancelled."""
        if self._is_stopped:
            raise RuntimeError("the disk's threads have been stopped")
        if len(self._threads) < min(self._unsettled + 1, self._most):
            thread = threading.Thread(target=self._serve, name=self._name, daemon=True)
            thread.start()
            self._threads.append(thread)
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._unsettled += 1
        self._jobs.put((partial(work, *arguments), future))
        return future

    def stop(self) -> None:
        """Have each thread end once the work that was given is done."""
        self._is_stopped = True
        for _ in self._threads:
            self._jobs.put(None)

    def join(self) -> None:
        for thread in self._threads:
            thread.join()

    def _serve(self) -> None:
        with contextlib.suppress(OSError):
            os.nice(self._niceness)  # on Linux, for this thread alone, so that the loop comes first
        while job := self._jobs.get():
            self._do(*job)
            del job  # it may hold an open file

    def _do(self, work: Callable[[], T], future: asyncio.Future[T]) -> None:
        settle: Callable[[], object] = future.cancel
        if not future.cancelled():
            try:
                settle = partial(future.set_result, work())
            except Exception as error:
                settle = partial(future.set_exception, error)
        with contextlib.suppress(RuntimeError):  # the loop has closed
            future.get_loop().call_soon_threadsafe(self._settle, future, settle)

    def _settle(self, future: asyncio.Future[T], settle: Callable[[], object]) -> None:
        self._unsettled -= 1
        if not future.done():
            settle()
