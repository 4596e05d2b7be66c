"""A request's body on its way to the origin.

An origin makes an object only of a whole body. So the last bytes wait here until every check has
passed, and an upload that fails one leaves nothing behind.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Iterator

from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError
from multidict import CIMultiDict

from proxy.cache.writes import PendingWrite
from proxy.errors import RequestError
from proxy.origin.aws_chunked import Encoder, incomplete_body
from proxy.server.access.chunks import ChunkChain
from proxy.server.http.target import Target
from proxy.server.relay.payload import (
    CONTENT_HASH,
    DECODED_LENGTH,
    TRAILER,
    UNSIGNED_CHUNKS,
    ChunkedPayload,
    payload_of,
)

# A payload up to this size is held whole, so that it can be sent again if the request fails.
_SMALL_BYTES = 2**20
# A client that falls silent ties up a connection to the origin, and keeps its key in doubt.
_SILENCE_SECONDS = 300.0

Observer = Callable[[bytes], Awaitable[None]]


class Upload:
    def __init__(self, request: web.BaseRequest, target: Target, chain: ChunkChain | None) -> None:
        self._content = request.content
        # To send with the body. They are final once `body` has returned.
        self.headers = CIMultiDict(request.headers)
        presigned = {name.lower(): value for name, value in target.query.items()}
        claimed = self.headers.get(CONTENT_HASH, presigned.get(CONTENT_HASH, "")).strip()
        length = request.content_length if request.body_exists else 0
        self._payload = payload_of(claimed, request.headers, length, chain)
        self.length = self._payload.length  # if the client did not state it, None until the end
        self.is_whole = False  # whether all of it has come, and passed its checks
        self._pieces = self._checked_pieces()
        self._start = b""

    async def read_ahead(self, limit: int = _SMALL_BYTES) -> bytes | None:
        """The whole payload, checked, if it is within the limit. `body` still gives all of it."""
        if (self.length or 0) > limit:
            return None
        start = bytearray()
        while len(start) <= limit and (piece := await anext(self._pieces, None)) is not None:
            start += piece
        self._start = bytes(start)
        return self._start if self.is_whole else None

    async def body(self, observer: Observer | None) -> bytes | AsyncIterable[bytes]:
        """What to send. The observer is shown the payload, a piece at a time."""
        payload = self._payload
        if isinstance(payload, ChunkedPayload):
            self._drop_chunked_coding()
            if payload.checksums and not self.is_whole:
                return self._reframe(payload, self._stream(observer))
            self._unframe(payload)
        if not self.is_whole:
            return self._stream(observer)
        if observer:
            await observer(self._start)
        return self._start

    @contextlib.contextmanager
    def sending(self, write: PendingWrite) -> Iterator[None]:
        """Settles the write if it fails before the origin can have had all of the request."""
        try:
            yield
        except Exception as error:
            if isinstance(error, RequestError) or not self.is_whole:
                write.settle()
            raise

    def _unframe(self, payload: ChunkedPayload) -> None:
        for name in (CONTENT_HASH, DECODED_LENGTH, TRAILER):
            self.headers.popall(name, None)
        self.headers["Content-Length"] = str(payload.length)
        self.headers.update(payload.checksums)

    def _reframe(
        self, payload: ChunkedPayload, pieces: AsyncIterable[bytes]
    ) -> AsyncIterable[bytes]:
        """A checksum that is known only at the end can reach the origin only as a trailer."""
        encoder = Encoder(payload.length)
        self.headers[CONTENT_HASH] = UNSIGNED_CHUNKS
        self.headers["Content-Length"] = str(encoder.framed_length(payload.checksums))

        async def framed() -> AsyncIterator[bytes]:
            async for piece in pieces:
                ending = encoder.finish(payload.checksums) if self.is_whole else b""
                yield encoder.feed(piece) + ending

        return framed()

    def _drop_chunked_coding(self) -> None:
        """Even if it is framed anew: S3 goes by the payload hash, and SeaweedFS stores this."""
        codings = ",".join(self.headers.popall("Content-Encoding", ())).split(",")
        if own := [each for each in codings if each.strip().lower() not in ("", "aws-chunked")]:
            self.headers["Content-Encoding"] = ",".join(own).strip()

    async def _stream(self, observer: Observer | None) -> AsyncIterator[bytes]:
        piece: bytes | None = self._start
        while piece is not None:
            if observer:
                await observer(piece)
            yield piece
            piece = await anext(self._pieces, None)

    async def _checked_pieces(self) -> AsyncIterator[bytes]:
        count, last = 0, b""
        while data := await self._receive():
            piece = self._payload.feed(data)
            count += len(piece)
            if count == self.length:
                last += piece
            elif piece:
                yield piece
        if self.length not in (None, count):
            raise incomplete_body("The body is shorter than its stated length.")
        self._payload.finish()
        self.length, self.is_whole = count, True
        yield last

    async def _receive(self) -> bytes:
        try:
            async with asyncio.timeout(_SILENCE_SECONDS):
                return await self._content.readany()
        except TimeoutError:
            raise RequestError(400, "RequestTimeout", "The body stopped coming.") from None
        except (HttpProcessingError, web.RequestPayloadError):
            raise incomplete_body("The body is cut short, or is not valid HTTP.") from None


def invite_body(request: web.BaseRequest) -> None:
    """Send 100 Continue even for an empty body, or botocore misreads the next answer."""
    expects = request.headers.get("Expect", "").lower() == "100-continue"
    if expects and request.version >= HttpVersion11 and request.transport is not None:
        request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
