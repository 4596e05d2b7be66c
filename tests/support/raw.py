"""A connection on which a test decides every byte, and every split between writes."""

import http.client
import socket
from urllib.parse import urlsplit

from tests.support.client import Response
from tests.support.waiting import PATIENCE


def raw_request(target, headers=(), method="GET", body=b"", version="1.1"):
    pairs = headers.items() if isinstance(headers, dict) else headers
    lines = [f"{method} {target} HTTP/{version}", "Host: 127.0.0.1"]
    lines += [f"{name}: {value}" for name, value in pairs]
    if body:
        lines.append(f"Content-Length: {len(body)}")
    return "\r\n".join([*lines, "", ""]).encode() + body


class RawConnection:
    def __init__(self, url):
        address = urlsplit(url)
        self.socket = socket.create_connection((address.hostname, address.port), PATIENCE)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._stream = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stream.close()
        self.socket.close()

    def send(self, data):
        self.socket.sendall(data)

    def receive(self, method="GET"):
        """The next response, which must state its length; None if the connection has ended."""
        try:
            status_line = self._stream.readline()
        except ConnectionResetError:
            return None
        if not status_line:
            return None
        status = int(status_line.split()[1])
        headers = http.client.parse_headers(self._stream)
        is_bodiless = method == "HEAD" or status in (100, 204, 304)
        length = 0 if is_bodiless else int(headers["Content-Length"])
        body = self._stream.read(length)
        return Response(status, headers, body, complete=len(body) == length)

    def exchange(self, data):
        self.send(data)
        return self.receive(data.split()[0].decode())
