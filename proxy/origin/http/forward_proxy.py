"""A forward proxy: a tunnel for HTTPS, and requests with whole URLs for HTTP."""

import base64
from urllib.parse import unquote_to_bytes, urlsplit

from proxy.origin.http.connection import Connection
from proxy.origin.protocol import Headers


class ProxyRefusalError(OSError):
    def __init__(self, status: int) -> None:
        super().__init__()
        self.status = status


class ForwardProxy:
    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        self.address = parts.hostname or "", parts.port or 80
        self.headers: Headers = ()
        if parts.username is not None:
            login = unquote_to_bytes(f"{parts.username}:{parts.password or ''}")
            self.headers = [("Proxy-Authorization", f"Basic {base64.b64encode(login).decode()}")]

    async def open_tunnel(self, connection: Connection, host: str, port: int) -> None:
        """The proxy looks the host up, since a network that needs one often has no outside DNS."""
        authority = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        lines = [f"CONNECT {authority} HTTP/1.1", f"Host: {authority}"]
        lines += [f"{name}: {value}" for name, value in self.headers]
        status = await connection.open_tunnel("\r\n".join([*lines, "", ""]).encode())
        if status >= 300:
            raise ProxyRefusalError(status)
