"""Reading all that an origin said before it hung up. The loop's transports can lose it in two ways.

An origin that refuses a request on its headers may answer and close at once. Our next write then
fails, and the transport gives up the socket with the answer still unread in the kernel.

The TLS transport holds bytes back while its reader has paused, or has offered too small a buffer.
If the socket ends meanwhile, it discards them.
"""

import asyncio
import contextlib
import os
from collections.abc import Callable
from typing import cast

_READ_BYTES = 2**16


class Salvage(asyncio.BufferedProtocol):
    """Stands between a TCP transport and its protocol, which may be TLS, until `remove`."""

    def __init__(self, transport: asyncio.Transport, drain_tls: Callable[[], None]) -> None:
        self._drain_tls = drain_tls
        self._transport = transport
        self._protocol = cast(asyncio.BufferedProtocol, transport.get_protocol())
        self._socket = transport.get_extra_info("socket")
        transport.set_protocol(self)

    def remove(self) -> None:
        if not self._transport.is_closing():
            self._transport.set_protocol(self._protocol)

    def connection_lost(self, exc: Exception | None) -> None:
        # The socket is closed only after this call. It does not block, and no more can come.
        if isinstance(exc, ConnectionError):
            with contextlib.suppress(OSError):
                while count := os.readv(self._socket.fileno(), [self.get_buffer(_READ_BYTES)]):
                    self.buffer_updated(count)
        self._drain_tls()
        self._protocol.connection_lost(exc)

    def get_buffer(self, sizehint: int) -> memoryview:
        return cast(memoryview, self._protocol.get_buffer(sizehint))

    def buffer_updated(self, nbytes: int) -> None:
        self._protocol.buffer_updated(nbytes)

    def eof_received(self) -> bool | None:
        self._drain_tls()
        return self._protocol.eof_received()

    def pause_writing(self) -> None:
        self._protocol.pause_writing()

    def resume_writing(self) -> None:
        self._protocol.resume_writing()
