"""What all the workers of one server have in common. It is made before they fork."""

import contextlib
import secrets
import socket
import ssl
from collections.abc import Iterator
from dataclasses import dataclass

from proxy.cache.buckets.change_log import ChangeLog
from proxy.config.settings import Settings
from proxy.counters import Counters
from proxy.server.http.listener import monitor_listener
from proxy.server.http.tls import tls_context
from proxy.server.status.history import History
from proxy.snapshots.configured import ConfiguredSnapshots
from proxy.store.volume import Volume


@dataclass(frozen=True)
class SharedState:
    settings: Settings
    volume: Volume
    counters: Counters
    change_log: ChangeLog
    history: History
    via: str  # our name in the Via header, by which a request that loops back is known
    tls: ssl.SSLContext | None
    monitor: socket.socket | None
    snapshots: ConfiguredSnapshots


@contextlib.contextmanager
def open_shared_state(settings: Settings) -> Iterator[SharedState]:
    tls = tls_context(settings.server)
    address = settings.server.monitor_listen
    with (
        monitor_listener(address) if address else contextlib.nullcontext() as monitor,
        contextlib.closing(Volume(settings.cache, is_shared=settings.server.workers > 1)) as volume,
        contextlib.closing(ConfiguredSnapshots(settings.snapshots)) as snapshots,
    ):
        counters = Counters(settings.server.workers)
        via = f"warmget-{secrets.token_hex(8)}"
        yield SharedState(
            settings,
            volume,
            counters,
            ChangeLog(),
            History(settings, counters),
            via,
            tls,
            monitor,
            snapshots,
        )
