"""An origin that refuses an upload on its headers and hangs up is still heard."""

import contextlib
import socket
import ssl
import threading

import pytest

from tests.support.memory_s3 import error_reply

DOCUMENT = error_reply(403, "AccessDenied").body
TRIES = 10


@contextlib.contextmanager
def refusing_origin(refusal, tls):
    """It reads no more than a request's head, so its close is a reset."""

    def serve():
        while True:
            try:
                connection, _ = listener.accept()
            except OSError:
                return
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with contextlib.suppress(OSError):
                connection = tls.wrap_socket(connection, server_side=True) if tls else connection
                with connection, connection.makefile("rb") as stream:
                    while stream.readline().strip():
                        pass
                    connection.sendall(refusal)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        try:
            yield f"{'https' if tls else 'http'}://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            listener.shutdown(socket.SHUT_RDWR)
            thread.join()


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize(
    "length", [b"Content-Length: %d\r\n" % len(DOCUMENT), b""], ids=["length", "no length"]
)
def test_an_upload_refused_on_its_headers_gets_the_refusal_every_time(
    make_world, lane, certificates, scheme, length
):
    tls, origin = None, {}
    if scheme == "https":
        certificate = certificates.server["tls_cert"]
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(certificate, certificates.server["tls_key"])
        origin["ca_file"] = certificate.with_name("ca.pem")
    refusal = b"HTTP/1.1 403 Forbidden\r\nConnection: close\r\n%b\r\n%b" % (length, DOCUMENT)
    with refusing_origin(refusal, tls) as url:
        world = make_world(server=lane, origin=origin | {"url": url}, process=True)
        for size in (2**20, 2**24):  # one that is held whole, and one that is streamed
            body = bytes(size)
            errors = [world.request("PUT", "/data/key", {}, body).error for _ in range(TRIES)]
            assert errors == TRIES * [(403, "AccessDenied")]
