"""Connecting to a name: over all of its addresses in turn, and past those that are silent."""

import asyncio
import contextlib
import ipaddress
import socket
import time
from collections.abc import Sequence

from aiohappyeyeballs import AddrInfoType, start_connection

# S3's DNS records live this long, and each answer names other servers.
_LOOKUP_SECONDS = 5.0
# How long one address has before the next is tried beside it, as RFC 8305 advises.
_HEAD_START = 0.25
# How long an address that lost such a race is tried last.
_SHUN_SECONDS = 30.0
# Each bucket can be a name of its own, and clients choose the buckets.
_MOST_NAMES = 1024


def is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


async def look_up(host: str, port: int) -> Sequence[AddrInfoType]:
    return await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)


class _Name:
    def __init__(self, host: str, port: int) -> None:
        self._host, self._port = host, port
        self._found: Sequence[AddrInfoType] = ()
        self._expires_at = 0.0
        self._turn = -1
        self._shunned_until: dict[str, float] = {}
        self.lookup: asyncio.Task[OSError | None] | None = None

    async def in_order(self) -> list[AddrInfoType]:
        """The addresses, beginning with the next one of the family that the system prefers."""
        if time.monotonic() >= self._expires_at:
            if self.lookup is None or self.lookup.done():
                self.lookup = asyncio.create_task(self._renew())
            if failure := await asyncio.shield(self.lookup):
                raise failure.with_traceback(None)
        now = time.monotonic()
        self._shunned_until = {ip: end for ip, end in self._shunned_until.items() if end > now}
        sound = [each for each in self._found if each[4][0] not in self._shunned_until]
        sound = sound or list(self._found)
        preferred = [each for each in sound if each[0] == sound[0][0]]
        self._turn += 1
        start = self._turn % len(preferred)
        return list(dict.fromkeys([*preferred[start:], *preferred[:start], *sound, *self._found]))

    def shun(self, address: AddrInfoType) -> None:
        self._shunned_until[address[4][0]] = time.monotonic() + _SHUN_SECONDS

    async def _renew(self) -> OSError | None:
        """If the resolver fails, the addresses that it gave before are better than none."""
        try:
            self._found = await look_up(self._host, self._port)
        except OSError as error:
            if not self._found:
                return error
        self._expires_at = time.monotonic() + _LOOKUP_SECONDS
        return None


class Addresses:
    def __init__(self) -> None:
        self._names: dict[tuple[str, int], _Name] = {}

    async def connect(self, host: str, port: int) -> socket.socket:
        known = self._names.pop((host, port), None)
        name = self._names[host, port] = known or _Name(host, port)
        if len(self._names) > _MOST_NAMES:
            del self._names[next(iter(self._names))]
        addresses = await name.in_order()
        head_start = _HEAD_START if len(addresses) > 1 else None
        connected = await start_connection(addresses, happy_eyeballs_delay=head_start)
        with contextlib.suppress(OSError):  # it is reset already, which its first use will show
            connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if connected.getpeername()[0] != addresses[0][4][0]:
                name.shun(addresses[0])
        return connected

    def close(self) -> None:
        for name in self._names.values():
            if name.lookup:
                name.lookup.cancel()
