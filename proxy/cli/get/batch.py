"""`get --prefix`: many objects at once, each on a thread with a connection of its own."""

import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from queue import SimpleQueue

from proxy.cli.errors import CommandError, UnreachableError
from proxy.cli.get.destinations import Destination
from proxy.cli.get.download import Receipt, Wishes, download
from proxy.cli.output import warn
from proxy.cli.progress import Bar, Tally
from proxy.cli.server import Connection, Server
from proxy.cli.urls import Location

_REDRAW_SECONDS = 0.1


class Batch:
    """An object that fails is reported, and the others go on."""

    def __init__(self, server: Server, wishes: Wishes, workers: int, bar: Bar) -> None:
        self.tally = Tally()
        self.verified = 0
        self._wishes, self._bar = wishes, bar
        self._connections = [Connection(server) for _ in range(workers)]
        self._idle: SimpleQueue[Connection] = SimpleQueue()
        for connection in self._connections:
            self._idle.put(connection)
        self._pending: dict[Future[Receipt], Location] = {}
        self._counting = threading.Lock()
        self._started = time.monotonic()

    def run(self, sources: Iterable[Location], place: Callable[[Location], Destination]) -> None:
        workers = len(self._connections)
        pool = ThreadPoolExecutor(workers)
        try:
            for source in sources:
                self._settle(leaving=2 * workers)
                try:
                    self._pending[pool.submit(self._fetch, source, place(source))] = source
                except CommandError as error:
                    self._fail(source, error)
            self._settle(leaving=0)
        finally:
            # After Ctrl-C, each thread must stop at once, and live to remove its unfinished file.
            for connection in self._connections:
                connection.interrupt()
            pool.shutdown(cancel_futures=True)
            for connection in self._connections:
                connection.close()

    def _fetch(self, source: Location, destination: Destination) -> Receipt:
        connection = self._idle.get()
        try:
            return download(connection, source, destination, self._wishes, self._advance)
        finally:
            self._idle.put(connection)

    def _advance(self, size: int, _total: int | None) -> None:
        with self._counting:
            self.tally.bytes += size

    def _settle(self, leaving: int) -> None:
        while len(self._pending) > leaving:
            for future in wait(self._pending, _REDRAW_SECONDS, FIRST_COMPLETED).done:
                self._record(self._pending.pop(future), future)
            self._bar.show(self.tally, time.monotonic() - self._started)

    def _record(self, source: Location, future: Future[Receipt]) -> None:
        try:
            receipt = future.result()
        except UnreachableError:
            raise
        except CommandError as error:
            self._fail(source, error)
            return
        self.tally.objects += 1
        self.verified += bool(receipt.verified)
        if receipt.doubt:
            warn(f"{source}: {receipt.doubt}")

    def _fail(self, source: Location, error: CommandError) -> None:
        self.tally.failed += 1
        warn(f"{source}: {error}")
