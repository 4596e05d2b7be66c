"""A bare HTTP client, which sends exactly what a test gives it and shows exactly what came back."""

import http.client
import json
import select
import socket
from dataclasses import dataclass
from email.message import Message
from urllib.parse import urlsplit
from xml.etree import ElementTree

from tests.support.waiting import PATIENCE

_OF_ONE_EXCHANGE = {"date", "x-cache", "x-amz-request-id", "x-amz-id-2", "connection"}


@dataclass
class Response:
    status: int
    headers: Message
    body: bytes
    complete: bool  # False if the connection ended before the promised length

    @property
    def cache(self):
        return self.headers["X-Cache"]

    @property
    def served(self):
        """How a successful read was answered, and with what."""
        assert self.status in (200, 206), (self.status, self.body)
        assert self.complete, f"cut off after {len(self.body)} bytes"
        return self.cache, self.body

    @property
    def error(self):
        """The status, and the code in S3's error document."""
        assert self.status >= 400, f"{self.status} {self.cache} is no error"
        document = ElementTree.fromstring(self.body)
        assert document.tag == "Error"
        return self.status, document.findtext("Code")

    @property
    def lasting_headers(self):
        """The headers that should be the same every time that a request is made."""
        pairs = ((name.lower(), text) for name, text in self.headers.items())
        return sorted(pair for pair in pairs if pair[0] not in _OF_ONE_EXCHANGE)

    def json(self):
        return json.loads(self.body)


class Exchange:
    """A request that has been sent, whose answer the test reads at its own pace."""

    def __init__(self, url, method, target, headers=None, body=None, *, slow=False):
        self._connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=PATIENCE)
        self._connection.connect()
        if slow:
            # Fixing the size stops the kernel from growing the buffer to take a whole answer.
            self._connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**17)
        self._connection.request(method, target, body, headers or {})
        self._response = None
        self._received = b""

    def answer_has_begun(self):
        return bool(self._response or select.select([self._connection.sock], [], [], 0)[0])

    def read(self, count):
        """Wait for the headers and the next `count` bytes of the body."""
        data = self._begun().read(count)
        self._received += data
        return data

    def finish(self):
        response, complete = self._begun(), True
        try:
            self._received += response.read()
        except http.client.IncompleteRead as cut:
            self._received += cut.partial
            complete = False
        except ConnectionError:
            complete = False
        finally:
            self.close()
        return Response(response.status, response.headers, self._received, complete)

    def close(self):
        if self._response:
            self._response.close()
        self._connection.close()

    def _begun(self):
        self._response = self._response or self._connection.getresponse()
        return self._response
