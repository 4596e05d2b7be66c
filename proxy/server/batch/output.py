"""A response of unknown length, in few large writes. Its head waits for the first of them."""

from typing import cast

from aiohttp import HttpVersion11

from proxy.cache.reading.read import Read
from proxy.server.ais.call import AisCall
from proxy.server.batch.warm import Bytes
from proxy.server.http.handler import Handler
from proxy.server.http.request_log import ID_LINE, current_request
from proxy.server.http.responses import Written
from proxy.server.http.wire import end_of_head

_WRITE_BYTES = 2**17


class Output:
    def __init__(self, call: AisCall) -> None:
        self.parts: list[Bytes] = []  # what has yet to be sent
        self.content_type = ""
        self.has_begun = False
        self._wire = cast(Handler, call.request.protocol).wire
        self._connection = call.connection
        self._keep_alive = call.request.keep_alive
        self._has_chunks = call.request.version >= HttpVersion11
        self._length = 0

    async def send_if_full(self) -> None:
        if (length := sum(map(len, self.parts))) >= _WRITE_BYTES:
            await self._wire.send_bytes(self._framed(length, b"\r\n"))

    async def send_read(self, read: Read) -> None:
        """What is pending, and then the read's bytes, by sendfile where that can be used."""
        length = sum(map(len, self.parts)) + read.span.length
        await self._wire.send(self._framed(length, b""), read, read.span)
        if self._has_chunks:
            await self._wire.send_bytes(b"\r\n")

    async def finish(self) -> Written:
        length = sum(map(len, self.parts))
        ending = b"\r\n0\r\n\r\n" if length else b"\r\n"  # an empty chunk is itself the last
        await self._wire.send_bytes(self._framed(length, ending))
        current_request.get().answer(200, self._length, None)
        return Written(keep_alive=self._keep_alive and self._has_chunks)

    def _framed(self, length: int, ending: bytes) -> bytes:
        head = b"" if self.has_begun else self._head()
        self.has_begun = True
        self._length += length
        if self._has_chunks:
            data = b"".join((b"%b%x\r\n" % (head, length), *self.parts, ending))
        else:
            data = b"".join((head, *self.parts))
        self.parts.clear()
        return data

    def _head(self) -> bytes:
        logged = current_request.get()
        logged.answer(200, None, None)
        lines = self._connection
        if self._has_chunks:
            lines += b"Transfer-Encoding: chunked\r\n"
        else:
            lines = lines.replace(b"keep-alive", b"close")
        start = b"HTTP/1.1 200 OK\r\nContent-Type: %b\r\n" % self.content_type.encode()
        return start + lines + ID_LINE % logged.number + end_of_head()
