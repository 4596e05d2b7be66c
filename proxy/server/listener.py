"""The listening socket."""

import ipaddress
import socket

from proxy.config.settings import Address, ServerSettings
from proxy.errors import StartError

BACKLOG = 4096


def listen(settings: ServerSettings) -> socket.socket:
    host, port = settings.listen
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        if not (ipaddress.ip_address(address[0]).is_loopback or settings.allow_anonymous):
            raise StartError(
                f"{host} is not a loopback address, so anyone who can reach it could use the "
                "origin's credentials; pass --allow-anonymous if that is what you want"
            )
        return socket.create_server(address, family=family, backlog=BACKLOG)
    except OSError as error:
        raise StartError(f"cannot listen on {host}:{port}: {error.strerror}") from error


def url_of(listener: socket.socket) -> str:
    host, port = Address(*listener.getsockname()[:2])
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
