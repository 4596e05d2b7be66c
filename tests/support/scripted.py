"""An S3 origin on loopback that counts its calls, and fails or holds them as a test directs.

    scripted.put("bucket", "key", body, {"ETag": None})
    scripted.fail(ShortBody(after=100), method="GET", nth=2)
    gate = scripted.hold_body(at=4096)
    ...
    assert [call.method for call in scripted.calls] == ["GET", "HEAD"]

It checks no signatures: SeaweedFS is there for that.
"""

import contextlib
import socket
import ssl
import struct
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote

from tests.support.memory_s3 import Call, MemoryS3, Reply, error_reply
from tests.support.script import (
    Chunked,
    Gate,
    IgnoreRange,
    Reset,
    Rule,
    Says,
    ShortBody,
    Stall,
    Status,
    WrongChecksum,
)

_CHUNK = 2**16


class ScriptedOrigin(MemoryS3):
    def __init__(self, certificates=None):
        """With `certificates` it speaks TLS."""
        super().__init__()
        self.tls = certificates and certificates.server_context()
        self.accepted = 0  # connections
        self.domain = None  # under which a host name is a bucket's
        self.path_style_refusal = None  # a `Status`
        self.calls = []
        self.cut_short = []  # calls whose body never came whole, and which therefore did nothing
        self.stalls = []  # the gates at which a caller is meant to time out
        self._rules = []
        self._gates = []
        self._lock = threading.Lock()
        self._server = _Server(self)
        self.port = self._server.server_port
        self.url = f"{'https' if self.tls else 'http'}://127.0.0.1:{self.port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.005,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.heal()
        self._server.shutdown()
        self._server.server_close()

    @property
    def methods(self):
        return [call.method for call in self.calls]

    @property
    def bytes_sent(self):
        """Bytes of objects, in the logged calls. Errors and listings do not count."""
        return sum(c.bytes_sent for c in self.calls if c.key and c.status in (200, 206))

    def forget_calls(self):
        self.calls = []

    def fail(self, fault, *, method=None, key=None, nth=1, times=1):
        """Apply `fault` to the `nth` matching call from now, `times` in a row (or `math.inf`)."""
        with self._lock:
            self._rules.append(Rule(fault, method, key, nth, times))

    def hold_request(self, **which):
        """Hold a call before the object is looked up: it will see what changes meanwhile."""
        return self._hold("request", which)

    def hold_answer(self, **which):
        """Hold a call after the object is looked up: it will not see what changes meanwhile."""
        return self._hold("answer", which)

    def hold_body(self, at, **which):
        """Hold a call, by default a GET, once `at` bytes of its body are out."""
        return self._hold(at, {"method": "GET", **which})

    def heal(self):
        """Drop the faults that are still to come, and release every held or stalled call."""
        with self._lock:
            self._rules.clear()
            for gate in self._gates:
                gate.release()

    def new_gate(self, point):
        self._gates.append(gate := Gate(point))
        return gate

    def receive(self, call):
        """Log a call, and return the faults and gates that apply to it."""
        with self._lock:
            self.calls.append(call)
            return [rule.effect for rule in self._rules if rule.claims(call)]

    def _hold(self, point, which):
        self.fail(gate := self.new_gate(point), **which)
        return gate


class _Server(ThreadingHTTPServer):
    request_queue_size = 1024

    def __init__(self, origin):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.origin = origin
        self.connections = set()

    def get_request(self):
        connection, address = super().get_request()
        self.origin.accepted += 1
        if tls := self.origin.tls:
            connection = tls.wrap_socket(connection, True, do_handshake_on_connect=False)
        return connection, address

    def server_close(self):
        super().server_close()
        for connection in self.connections.copy():
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        self.server.connections.add(self.connection)
        # A proxy that hangs up, or a scripted cut, ends the connection and nothing else.
        with contextlib.suppress(ConnectionError, ssl.SSLError):
            super().handle()
        self.server.connections.discard(self.connection)

    def log_message(self, *_):
        """The log that matters is `ScriptedOrigin.calls`."""

    def serve(self):
        self.call = self._read_call()
        self.effects = self.server.origin.receive(self.call)
        try:
            self._arrive_at("request")
            reply = self._reply()
            self._arrive_at("answer")
            self._send_head(reply)
            if self.command != "HEAD":
                self._send_body(reply.body)
        finally:
            self.call.finished = True

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = do_OPTIONS = serve

    def _read_call(self):
        target = self.requestline.split(" ")[1]
        path, _, query = target.partition("?")
        host = self.headers.get("Host", "").rpartition(":")[0]
        domain = self.server.origin.domain
        self.is_virtual = bool(domain) and host.endswith(f".{domain}")
        if self.is_virtual:
            path = f"/{host.removesuffix(f'.{domain}')}{path}"
        bucket, _, key = path[1:].partition("/")
        parameters = dict(parse_qsl(query, keep_blank_values=True))
        length = int(self.headers.get("Content-Length", 0))
        call = Call(self.command, target, bucket, unquote(key), parameters, self.headers)
        with contextlib.suppress(ConnectionError, ssl.SSLError):
            call.body = self.rfile.read(length)
        if len(call.body) < length:
            self.server.origin.cut_short.append(call)
            raise ConnectionAbortedError
        return call

    def _reply(self):
        refusal = self.server.origin.path_style_refusal
        if refusal and self.call.bucket and not self.is_virtual:
            return error_reply(refusal.status, refusal.code)
        reply = self.server.origin.answer(self.call, ignore_range=IgnoreRange() in self.effects)
        for effect in self.effects:
            match effect:
                case Status(status, code, headers):
                    reply = error_reply(status, code)
                    reply.headers |= headers
                case Says(body, status, headers):
                    reply = Reply(status, dict(headers), body)
                case WrongChecksum() if reply.body:
                    reply.body = bytes([reply.body[0] ^ 0xFF]) + reply.body[1:]
        return reply

    def _send_head(self, reply):
        self.call.status = reply.status
        self.send_response(reply.status)
        self.send_header("x-amz-request-id", f"request-{len(self.server.origin.calls)}")
        for name, text in reply.headers.items():
            self.send_header(name, text)
        if reply.is_chunked or Chunked() in self.effects:
            self.send_header("Transfer-Encoding", "chunked")
            chunk = reply.body and b"%x\r\n%b\r\n" % (len(reply.body), reply.body)
            reply.body = chunk + b"0\r\n\r\n"
        else:
            self.send_header("Content-Length", str(len(reply.body)))
        self.end_headers()

    def _send_body(self, body):
        points = (_point_of(effect) for effect in self.effects)
        marks = {point for point in points if isinstance(point, int) and point < len(body)}
        starts = sorted(marks | set(range(0, len(body), _CHUNK)))
        for start, stop in zip(starts, [*starts[1:], len(body)], strict=False):
            self._arrive_at(start)
            # Counted first, so that whoever has received the bytes finds them in the count.
            self.call.bytes_sent = stop
            self.wfile.write(memoryview(body)[start:stop])

    def _arrive_at(self, point):
        for effect in self.effects:
            if _point_of(effect) != point:
                continue
            match effect:
                case Gate():
                    effect.pass_through(self.connection)
                    continue
                case Stall():
                    self.server.origin.stalls.append(gate := self.server.origin.new_gate(point))
                    gate.pass_through(self.connection)
                case Reset():
                    no_linger = struct.pack("ii", 1, 0)
                    self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, no_linger)
                    self.connection.close()
            raise ConnectionAbortedError


def _point_of(effect):
    match effect:
        case Gate():
            return effect.point
        case Reset(after) | ShortBody(after) | Stall(after):
            return "answer" if after is None else after
    return None
