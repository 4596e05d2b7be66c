"""Writing responses to one client: raw bytes and sendfile, with back-pressure."""

import asyncio
import contextlib
import fcntl
import os
import socket
import termios
import time
from collections.abc import Hashable
from email.utils import formatdate
from functools import lru_cache

from proxy.cache.reading.read import Read
from proxy.origin.ranges import Span
from proxy.server.http.send_quota import SLICE_BYTES, SendQuota
from proxy.store.disk.files import Extent, Piece

# What is copied at once where sendfile cannot be used.
_COPY_BYTES = 2**18
# A head is held back to share a packet with its body, but not on a young connection: Linux is then
# slow to widen the client's window, and each response of 128 KiB or more stalls on it.
_OPENING_WRITES = 64
# Soon enough that little is fetched for a client that has left.
_RESET_CHECK_SECONDS = 0.1
_SEND_QUOTA = SendQuota()  # each worker's own


@lru_cache(maxsize=1)
def _date_line(second: int) -> bytes:
    return f"Date: {formatdate(second, usegmt=True)}\r\n\r\n".encode()


def end_of_head() -> bytes:
    return _date_line(int(time.time()))


def _send_file(sock: socket.socket, extent: Extent) -> int:
    file, (start, stop) = extent
    length = stop - start
    if length > SLICE_BYTES:
        length = min(length, _SEND_QUOTA.most_at_once())
    return os.sendfile(sock.fileno(), file.fd, start, length)


class Wire:
    def __init__(self, transport: asyncio.Transport) -> None:
        self.transport = transport
        self.writes = 0  # it changes whenever bytes may have gone out
        self._in_hand = 0  # the length of a piece in memory that waits for room
        self.paused = False
        self._loop = asyncio.get_running_loop()
        self._waiter: asyncio.Future[None] | None = None
        self._sender: asyncio.Task[object] | None = None
        self._socket: socket.socket | None = None
        self._can_sendfile = transport.get_extra_info("sslcontext") is None

    @property
    def is_blocked(self) -> bool:
        """Whether there are bytes that the client has no room for."""
        is_waiting = self._waiter is not None and not self._waiter.done()
        return is_waiting or self.paused or self.transport.get_write_buffer_size() > 0

    @property
    def backlog(self) -> int:
        """About how much memory those bytes take. TLS has a buffer below that it does not show."""
        hidden = _COPY_BYTES if self.paused and not self._can_sendfile else 0
        return self.transport.get_write_buffer_size() + self._in_hand + hidden

    def progress(self) -> Hashable:
        """The kernel wakes us only once megabytes have gone: a slow reader shows in its queue."""
        queued = None
        with contextlib.suppress(OSError):
            queued = fcntl.ioctl(self._descriptor(), termios.TIOCOUTQ, bytes(4))
        return self.writes, self.transport.get_write_buffer_size(), queued

    def write(self, data: bytes) -> None:
        self.writes += 1
        self.transport.write(data)
        _SEND_QUOTA.has_sent_short = True

    def pause(self) -> None:
        self.paused = True

    def resume(self) -> None:
        self.paused = False
        self._wake()

    def lost(self) -> None:
        if self._socket is not None:
            self._loop.remove_writer(self._socket.fileno())
            self._socket.close()
            self._socket = None
        if self._sender is not None:
            self._sender.cancel()  # it may be waiting for the origin, and would not notice
        self._wake()

    def close(self) -> None:
        """Send what is buffered, and close without waiting for the client."""
        if self.transport.is_closing():
            return
        if not self._can_sendfile:
            # TLS would wait for the client's own goodbye, which one idle in a pool never sends.
            self._shut_down(socket.SHUT_RD)
        self.transport.close()

    def abort(self) -> None:
        if self.transport.is_closing():  # uvloop would go on waiting to send what is buffered
            self._shut_down(socket.SHUT_RDWR)
        self.transport.abort()

    def watch_for_reset(self) -> None:
        """After the client's end of input the loop no longer reads, and would miss a reset."""
        if self.transport.is_closing():
            return
        if self.transport.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            self.abort()
        else:
            self._loop.call_later(_RESET_CHECK_SECONDS, self.watch_for_reset)

    async def send(self, head: bytes, read: Read, span: Span) -> None:
        """Send a head, which may be empty, and a span of the read. Raises `ConnectionError`."""
        await self._drain()
        if not span.length:
            await self.send_bytes(head)
        self._sender = asyncio.current_task()
        try:
            offset = span.start
            while offset < span.stop:
                offset += await self._send_piece(head, await read.piece(offset))
                head = b""
        finally:
            self._sender = None

    async def send_bytes(self, data: bytes) -> None:
        await self._send_piece(data, b"")

    def send_now(self, head: bytes, piece: Piece) -> int:
        """Send the head, and as much of the piece as takes no waiting. Must not be `paused`."""
        self.writes += 1
        if not isinstance(piece, Extent):
            self.transport.write(head + piece if head else piece)
            _SEND_QUOTA.has_sent_short |= bool(head)
            return len(piece)
        file, (start, stop) = piece
        if head and stop - start <= SLICE_BYTES:
            _SEND_QUOTA.has_sent_short = True
        sock = self._socket or self._own_socket()
        try:
            if sock is None:
                return self.send_now(head, file.read(Span(start, min(stop, start + _COPY_BYTES))))
            if head and not self.paused:
                flags = socket.MSG_MORE if self.writes > _OPENING_WRITES else 0
                head = head[sock.send(head, flags) :]
            if not (head or self.paused):
                return _send_file(sock, piece)
        except OSError:
            pass  # a full socket, or a failure that the next attempt meets too
        if head:
            self.transport.write(head)
        return 0

    async def _send_piece(self, head: bytes, piece: Piece) -> int:
        """Returns how much was sent: less than the piece only if its file cannot be read."""
        self._in_hand = 0 if isinstance(piece, Extent) else len(piece)
        await self._drain()
        self._in_hand = 0
        sent = self.send_now(head, piece)
        if isinstance(piece, Extent):
            file, (start, stop) = piece
            count: int | None = sent
            while start + sent < stop:
                await self._writable(has_room=count == SLICE_BYTES)
                count = self._continue(Extent(file, Span(start + sent, stop)))
                if count == 0:
                    break
                sent += count or 0
        return sent

    def _continue(self, extent: Extent) -> int | None:
        """None if the socket is full, and zero if the file was cut short or failed."""
        if self._socket is None:
            return self.send_now(b"", extent)
        try:
            self.writes += 1
            return _send_file(self._socket, extent)
        except BlockingIOError:
            return None
        except (ConnectionError, TimeoutError) as error:
            raise ConnectionResetError("the client has gone") from error
        except OSError:
            return 0

    async def _drain(self) -> None:
        while self.paused and not self.transport.is_closing():
            await self._wait()
        if self.transport.is_closing():
            raise ConnectionResetError("the client has gone")

    async def _writable(self, *, has_room: bool) -> None:
        await self._drain()
        if has_room or self._socket is None:
            await asyncio.sleep(0)  # let other connections have a turn
        else:
            self._loop.add_writer(self._socket.fileno(), self._wake)
            try:
                await self._wait()
            finally:
                if self._socket is not None:
                    self._loop.remove_writer(self._socket.fileno())
        await self._drain()

    async def _wait(self) -> None:
        self._waiter = self._loop.create_future()
        await self._waiter

    def _wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)

    def _own_socket(self) -> socket.socket | None:
        """A second descriptor for the socket: the loop will not watch the transport's for us."""
        if self._can_sendfile:
            with contextlib.suppress(OSError):
                self._socket = socket.socket(fileno=os.dup(self._descriptor()))
                # From now on `paused` means just that the transport holds bytes, which sendfile
                # would overtake. Until now it could gather small writes, which is a little faster.
                self.transport.set_write_buffer_limits(high=0)
        return self._socket

    def _shut_down(self, how: int) -> None:
        with contextlib.suppress(OSError):
            borrowed = socket.socket(fileno=self._descriptor())
            try:
                borrowed.shutdown(how)
            finally:
                borrowed.detach()

    def _descriptor(self) -> int:
        sock = self.transport.get_extra_info("socket")
        if sock is None or sock.fileno() < 0:
            raise ConnectionResetError("the client has gone")
        return int(sock.fileno())
