"""What all the workers of one server have in common. It is made before they fork."""

import contextlib
import secrets
import socket
import ssl
from collections.abc import Iterator
from dataclasses import dataclass

from proxy.cache.discoveries import Discoveries
from proxy.config.settings import Settings
from proxy.counters import Counters
from proxy.server.listener import monitor_listener
from proxy.server.status.history import History
from proxy.server.tls import tls_context
from proxy.store.volume import Volume


@dataclass(frozen=True)
class Site:
    settings: Settings
    volume: Volume
    counters: Counters
    discoveries: Discoveries
    history: History
    via: str  # our name in the Via header, by which a request that loops back is known
    tls: ssl.SSLContext | None
    monitor: socket.socket | None


@contextlib.contextmanager
def open_site(settings: Settings) -> Iterator[Site]:
    tls = tls_context(settings.server)
    address = settings.server.monitor_listen
    with (
        monitor_listener(address) if address else contextlib.nullcontext() as monitor,
        contextlib.closing(Volume(settings.cache)) as volume,
    ):
        counters = Counters(settings.server.workers)
        via = f"warmget-{secrets.token_hex(8)}"
        yield Site(
            settings,
            volume,
            counters,
            Discoveries(),
            History(settings, counters),
            via,
            tls,
            monitor,
        )
