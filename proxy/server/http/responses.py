"""Failures as HTTP, and the response that stands for one already written to the wire."""

import contextlib
import logging
import re
import socket
import struct
from xml.sax.saxutils import escape

from aiohttp import HttpVersion11, web
from aiohttp.abc import AbstractStreamWriter

from proxy.errors import S3Error

_NO_LINGER = struct.pack("ii", 1, 0)
log = logging.getLogger(__name__)

_NOT_IN_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


class Written(web.StreamResponse):
    """Tells aiohttp that there is nothing more to send, and whether to keep the connection."""

    def __init__(self, *, keep_alive: bool) -> None:
        super().__init__()
        self._keep = keep_alive

    @property
    def keep_alive(self) -> bool:
        return self._keep

    async def prepare(self, request: web.BaseRequest) -> AbstractStreamWriter | None:
        return None

    async def write_eof(self, data: bytes = b"") -> None:
        pass


def aborted(request: web.BaseRequest) -> Written:
    """Reset the connection. After a body that merely stops short, a client would wait for ever."""
    if (transport := request.transport) is not None:
        # In HTTP/1.0 a close in good order would pass for the end of the body.
        if request.version < HttpVersion11 and (sock := transport.get_extra_info("socket")):
            with contextlib.suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
        transport.abort()
    return Written(keep_alive=False)


def xml_text(text: str) -> str:
    return escape(_NOT_IN_XML.sub("\ufffd", text), {"\r": "&#13;"})


def error_document(error: S3Error) -> bytes:
    fields = {"Code": error.code, "Message": error.message, **error.details}
    elements = "".join(f"<{name}>{xml_text(text)}</{name}>" for name, text in fields.items())
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<Error>{elements}</Error>'.encode()


def xml_error(error: S3Error) -> web.Response:
    body = error_document(error)
    return web.Response(
        status=error.status, headers=error.headers, body=body, content_type="application/xml"
    )


def json_error(error: S3Error) -> web.Response:
    document = {"code": error.code, "message": error.message}
    return web.json_response(document, status=error.status, headers=error.headers)


def unexpected(error: BaseException | None) -> S3Error:
    """Log a fault of our own, and return what the client may know of it."""
    log.error("a request failed unexpectedly", exc_info=error)
    return S3Error(500, "InternalError", "warmget failed unexpectedly. Its log says why.")
