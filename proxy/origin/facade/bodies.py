"""The payload of a call, checked, and cut into blocks that a cloud can be sent again."""

import base64
from collections.abc import AsyncIterable, AsyncIterator, Mapping

from proxy.errors import RequestError
from proxy.origin.aws_chunked import ChunkEnd, Decoder, incomplete_body
from proxy.origin.digests import DIGEST_SIZES, hasher

# A multiple of 256 KiB, as GCS demands. Azure's 50,000 blocks then make 390 GiB.
BLOCK_BYTES = 2**23
_MAX_DOCUMENT_BYTES = 2**23
_ALGORITHMS = {f"x-amz-checksum-{name}": name for name in DIGEST_SIZES} | {"content-md5": "md5"}


class Payload:
    """Read it once. In place of ending, it raises `RequestError` if it is not as stated."""

    def __init__(self, body: bytes | AsyncIterable[bytes], headers: Mapping[str, str]) -> None:
        self._pieces = stream_of(body) if isinstance(body, bytes) else body
        self._stated = {name: text.strip() for name, text in headers.items() if name in _ALGORITHMS}
        self._length = headers.get("content-length")
        if headers.get("x-amz-content-sha256", "").startswith("STREAMING-"):
            self._length = headers["x-amz-decoded-content-length"]
            self._pieces = self._unframed(self._pieces, Decoder(int(self._length)))
        self._trailers: dict[str, str] = {}

    @property
    def checksums(self) -> list[tuple[str, str]]:
        """Those that it has passed, as an answer repeats them."""
        passed = self._stated | self._trailers
        return [(name, value) for name, value in passed.items() if name != "content-md5"]

    async def __aiter__(self) -> AsyncIterator[bytes]:
        hashers = {name: hasher(_ALGORITHMS[name]) for name in self._stated}
        count = 0
        async for piece in self._pieces:
            count += len(piece)
            for each in hashers.values():
                each.update(piece)
            yield piece
        if self._length is not None and int(self._length) != count:
            raise incomplete_body("The body does not have its stated length.")
        for name, each in hashers.items():
            if base64.b64encode(each.digest()).decode() != self._stated[name]:
                message = f"The payload does not have the checksum that {name} gives."
                raise RequestError(400, "BadDigest", message)

    async def whole(self) -> bytes:
        held = bytearray()
        async for piece in self:
            held += piece
            if len(held) > _MAX_DOCUMENT_BYTES:
                raise RequestError(400, "MaxMessageLengthExceeded", "The document is too long.")
        return bytes(held)

    async def _unframed(self, body: AsyncIterable[bytes], decoder: Decoder) -> AsyncIterator[bytes]:
        async for data in body:
            yield b"".join(each for each in decoder.feed(data) if not isinstance(each, ChunkEnd))
        self._trailers = decoder.finish()  # the relay wrote them, from the bytes that it checked


async def stream_of(data: bytes) -> AsyncIterator[bytes]:
    yield data


async def in_blocks(body: AsyncIterable[bytes]) -> AsyncIterator[tuple[bytes, bool]]:
    """Each block, and whether it is the last. That one comes only once the body has ended well."""
    held = bytearray()
    async for piece in body:
        held += piece
        while len(held) > BLOCK_BYTES:
            block, held = bytes(memoryview(held)[:BLOCK_BYTES]), held[BLOCK_BYTES:]
            yield block, False
    yield bytes(held), True
