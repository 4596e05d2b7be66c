"""The listening sockets."""

import contextlib
import ipaddress
import socket
from collections.abc import Iterator

from proxy.config.settings import Address, ServerSettings, Settings
from proxy.errors import StartError

BACKLOG = 4096


@contextlib.contextmanager
def listening(settings: Settings, count: int = 1) -> Iterator[list[socket.socket]]:
    """Sockets on one port, among which the kernel spreads connections."""
    host, port = settings.server.listen
    with contextlib.ExitStack() as stack:
        try:
            family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
            _refuse_unprotected(settings, str(address[0]))
            sockets = [socket.create_server(address, family=family, backlog=BACKLOG)]
            if count > 1:
                # The first was bound alone, to prove that the port is not another server's.
                with sockets.pop() as probe:
                    address = probe.getsockname()
                for _ in range(count):
                    sockets.append(
                        socket.create_server(
                            address, family=family, backlog=BACKLOG, reuse_port=True
                        )
                    )
        except OSError as error:
            raise _cannot_listen(settings.server.listen, error) from error
        if _is_loopback(str(address[0])):
            for each in sockets:
                _stop_pacing(each)
        yield [stack.enter_context(each) for each in sockets]


def monitor_listener(address: Address) -> socket.socket:
    """One socket, from which every worker accepts."""
    try:
        family, _, _, _, found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
        return socket.create_server(found, family=family, backlog=BACKLOG)
    except OSError as error:
        raise _cannot_listen(address, error) from error


def _cannot_listen(address: Address, error: OSError) -> StartError:
    return StartError(f"cannot listen on {address.host}:{address.port}: {error.strerror}")


def url_of(listener: socket.socket, settings: ServerSettings | None = None) -> str:
    host, port = listener.getsockname()[:2]
    scheme = "https" if settings and settings.tls_cert else "http"
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"


def is_on_loopback(listener: socket.socket) -> bool:
    return _is_loopback(listener.getsockname()[0])


def _is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback


def _stop_pacing(listener: socket.socket) -> None:
    """Loopback has no congestion, and where BBR is the default its timers cost a tenth of a hit."""
    with contextlib.suppress(OSError):
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")


def _refuse_unprotected(settings: Settings, address: str) -> None:
    if not (_is_loopback(address) or settings.keys or settings.server.allow_anonymous):
        raise StartError(
            f"{settings.server.listen.host} is not a loopback address, so anyone who can reach it "
            "could use the origin's credentials; set WARMGET_ACCESS_KEY and WARMGET_SECRET_KEY, "
            "or pass --allow-anonymous if that is what you want"
        )
