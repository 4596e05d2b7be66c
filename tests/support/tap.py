"""A TCP relay between the proxy and SeaweedFS, so that the counts are not the proxy's own."""

import contextlib
import socket
import socketserver
import threading
from urllib.parse import unquote, urlsplit

import httptools


class Tap(socketserver.ThreadingTCPServer):
    """`requests` holds the method and path of each request, noted before the origin gets it."""

    daemon_threads = True
    request_queue_size = 128

    def __init__(self, origin_url):
        super().__init__(("127.0.0.1", 0), _Connection)
        origin = urlsplit(origin_url)
        self.origin_address = origin.hostname, origin.port
        self.url = "http://{}:{}".format(*self.server_address)
        self.requests = []
        self.connections = set()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.stop()

    def stop(self):
        """To the proxy, the origin has stopped: its connections end, and new ones are refused."""
        self.shutdown()
        self.server_close()
        for connection in list(self.connections):
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def process_request(self, request, client_address):
        self.connections.add(request)
        super().process_request(request, client_address)

    def close_request(self, request):
        self.connections.discard(request)
        super().close_request(request)


class _Connection(socketserver.BaseRequestHandler):
    def handle(self):
        self._parser, self._target = httptools.HttpRequestParser(self), b""
        with socket.create_connection(self.server.origin_address) as origin:
            answers = threading.Thread(target=_copy, args=(origin, self.request), daemon=True)
            answers.start()
            _copy(self.request, origin, self._parser.feed_data)
            answers.join()

    def on_url(self, piece):
        self._target += piece

    def on_headers_complete(self):
        path = unquote(urlsplit(self._target.decode()).path)
        self.server.requests.append((self._parser.get_method().decode(), path))
        self._target = b""


def _copy(source, sink, observe=None):
    with contextlib.suppress(OSError):  # either side may hang up in the middle of a response
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(2**18):
            if observe:
                observe(data)
            sink.sendall(data)
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)
