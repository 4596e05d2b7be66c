"""TLS in front of a store, which ends its connections as a load balancer may: with no warning."""

import contextlib
import select
import socket
import socketserver

import httptools

from tests.support.tap import Tap


class TlsFront(Tap):
    """Each connection is closed just as its third request arrives, which is the worst moment."""

    def __init__(self, origin_url, certificates):
        super().__init__(origin_url)
        self.RequestHandlerClass = _Connection
        self.url = self.url.replace("http:", "https:")
        self._tls = certificates.server_context()

    def serve_forever(self, poll_interval=0.005):
        super().serve_forever(poll_interval)

    def get_request(self):
        connection, address = super().get_request()
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return self._tls.wrap_socket(connection, True, do_handshake_on_connect=False), address


class _Connection(socketserver.BaseRequestHandler):
    def handle(self):
        self._requests = 0
        with (
            contextlib.suppress(OSError),  # either side may hang up
            socket.create_connection(self.server.origin_address) as origin,
        ):
            origin.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.request.do_handshake()
            self._relay(self.request, origin)

    def on_message_begin(self):
        self._requests += 1

    def _relay(self, client, origin):
        """One thread serves both directions, since a TLS socket is not safe for two."""
        parser = httptools.HttpRequestParser(self)
        while True:
            source = select.select([client, origin], [], [])[0][0]
            data = source.recv(2**18)  # more than a TLS record, so that none is left pending
            if source is client:
                parser.feed_data(data)
            if not data or self._requests == 3:
                return
            (origin if source is client else client).sendall(data)
