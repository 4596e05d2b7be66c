"""The body of a GET, held to the length that its headers promised."""

import re

from proxy.errors import BrokenBodyError
from proxy.origin.protocol import Chunk, ObjectInfo
from proxy.origin.ranges import ByteRange, MisfitRangeError, Span
from proxy.origin.s3.reply import Reply, bad_gateway

# Some stores end an empty object's range at -1.
_CONTENT_RANGE = re.compile(r"bytes ([0-9]{1,19})-(-1|[0-9]{1,19})/([0-9]{1,19}|\*)")


class S3Download:
    def __init__(self, reply: Reply, size: int, asked: ByteRange | None) -> None:
        self.span = whole = Span(0, size)
        if reply.status == 206:
            self.span = _content_range(reply)[0]
            _check_span(self.span, asked.within(size) if asked else whole, size, reply.length)
        self.info: ObjectInfo = reply.describe(size, whole=self.span == whole)
        self._reply = reply
        self._remaining = self.span.length

    async def read(self) -> Chunk:
        data = await self._reply.read()
        self._remaining -= len(data)
        if not data and self._remaining > 0:
            raise BrokenBodyError(f"The origin's answer ended {self._remaining} bytes short.")
        # With no Content-Length, the last bytes wait until it is certain that they are the last.
        open_ended = self._remaining == 0 and self._reply.length is None
        if self._remaining < 0 or (open_ended and await self._reply.read()):
            raise bad_gateway("The origin sent more bytes than it says the object has.")
        return data

    def take_whole(self) -> bytes | None:
        body = self._reply.take_whole() if self._remaining == self._reply.length else None
        if body is not None:
            self._remaining = 0
        return body

    def close(self) -> None:
        self._reply.close()


def stated_size(reply: Reply) -> int | None:
    """The size of the whole object, if the answer gives it."""
    return _content_range(reply)[1] if reply.status == 206 else reply.length


def _content_range(reply: Reply) -> tuple[Span, int | None]:
    match = _CONTENT_RANGE.fullmatch(reply.header("Content-Range") or "")
    if not match:
        raise MisfitRangeError("The origin sent part of an object without a valid Content-Range.")
    first, last, size = match.groups()
    return Span(int(first), int(last) + 1), None if size == "*" else int(size)


def _check_span(sent: Span, wanted: Span | None, size: int, length: int | None) -> None:
    if sent.stop > size or sent.length < 0 or length not in (None, sent.length):
        raise MisfitRangeError("The origin's Content-Range does not fit its answer.")
    covered = wanted is not None and sent.start <= wanted.start and wanted.stop <= sent.stop
    if not covered and sent != Span(0, size):
        raise MisfitRangeError("The origin sent another range than the one asked for.")
