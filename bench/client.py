"""A client for a fixed list of reads, which checks every answer.

It takes up to a MiB from the socket at a time. wrk takes 8 KiB, and so on large bodies it would
measure itself.
"""

import socket
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress

from bench import boto_requests
from bench.checks import BenchError, expect
from bench.objects import ENDING_SIZE, MIB, Readable
from bench.processes import Server
from bench.rounds import Turn, measuring


class Connection:
    def __init__(self, server: Server) -> None:
        self._name = server.name
        self._socket = socket.create_connection(("127.0.0.1", server.port), timeout=30)
        self._stream = self._socket.makefile("rb")
        self._buffer = memoryview(bytearray(MIB))

    def close(self) -> None:
        self._stream.close()
        self._socket.close()

    def ask(self, request: bytes, item: Readable) -> None:
        """Send a request, and check the answer's status and length."""
        self._socket.sendall(request)
        lines = list(iter(lambda: self._stream.readline().strip().lower(), b""))
        status = b" 206 " if item.range else b" 200 "
        if not lines or status not in lines[0] or b"content-length: %d" % item.size not in lines:
            raise BenchError(f"{self._name} answered {item.path} with {lines}")

    def body(self, item: Readable) -> Iterator[memoryview]:
        """The body in pieces, each valid until the next. Its ending must be this object's."""
        remaining, ending = item.size, b""
        while remaining:
            count = self._stream.readinto1(self._buffer[:remaining])
            if not count:
                raise BenchError(f"{self._name} cut {item.path} short by {remaining} bytes")
            remaining -= count
            piece = self._buffer[:count]
            ending = (ending + piece[-ENDING_SIZE:])[-ENDING_SIZE:]
            yield piece
        expect(f"the ending of {item.path} from {self._name}", ending, item.ending)


def read(
    server: Server,
    objects: Sequence[Readable],
    connections: int,
    method: str = "GET",
    rest: float = 0,
) -> Turn:
    """Read each object once. Signing and connecting are done before the clock starts.

    After each object, its reader waits `rest` seconds, as if working on it.
    """
    requests = {
        item: boto_requests.build(method, server.port, item.path, item.range)
        for item in set(objects)
    }
    waiting = deque(objects)

    def work(connection: Connection) -> list[float]:
        latencies = []
        for item in _drain(waiting):
            start = time.perf_counter()
            connection.ask(requests[item], item)
            if method == "GET":
                deque(connection.body(item), maxlen=0)
            latencies.append(time.perf_counter() - start)
            if rest:
                time.sleep(rest)
        return latencies

    with ExitStack() as stack, ThreadPoolExecutor(connections) as pool:
        opened = [stack.enter_context(closing(Connection(server))) for _ in range(connections)]
        with measuring(server, len(objects)) as turn:
            turn.latencies = [each for latencies in pool.map(work, opened) for each in latencies]
    turn.p99 = sorted(turn.latencies)[len(objects) * 99 // 100]
    return turn


def compare(server: Server, item: Readable, pause: Callable[[int], float] = lambda _: 0) -> None:
    """Check every byte of one object, resting `pause(length)` seconds after each piece."""
    with closing(Connection(server)) as connection:
        connection.ask(boto_requests.build("GET", server.port, item.path, item.range), item)
        offset = 0
        for piece in connection.body(item):
            if b"".join(item.pieces(offset, offset + len(piece))) != bytes(piece):
                raise BenchError(f"{server.name} sent wrong bytes of {item.path} after {offset}")
            offset += len(piece)
            if seconds := pause(len(piece)):
                time.sleep(seconds)


def _drain(waiting: deque[Readable]) -> Iterator[Readable]:
    with suppress(IndexError):
        while True:
            yield waiting.popleft()
