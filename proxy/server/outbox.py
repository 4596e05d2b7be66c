"""Short responses, held back until the end of the loop's turn so that several go out together.

A write that wakes a client costs as much again as the write, and chills the CPU's caches. Writes
that follow each other closely find the client still awake.
"""

import asyncio

from proxy.server.wire import Wire

# With more, the clients and the server would take turns at being idle.
_MOST_HELD = 16
_SHORT_BYTES = 2**14


class Outbox:
    def __init__(self) -> None:
        self._call_soon = asyncio.get_running_loop().call_soon
        self._wires: list[Wire] = []

    def post(self, wire: Wire, response: bytes) -> None:
        if len(response) > _SHORT_BYTES:
            wire.write(response)
            return
        wire.posted = response
        self._wires.append(wire)
        if len(self._wires) == 1:
            self._call_soon(self._send)
        elif len(self._wires) == _MOST_HELD:
            self._send()

    def _send(self) -> None:
        wires, self._wires = self._wires, []
        for wire in wires:
            wire.send_posted()
