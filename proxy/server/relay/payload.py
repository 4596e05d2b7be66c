"""From a request's body to its payload, with every check that the client asked for. No I/O."""

import base64
import re
from collections.abc import Mapping
from hashlib import sha256

from proxy.errors import RequestError
from proxy.origin.aws_chunked import ChunkEnd, Decoder, malformed_trailer
from proxy.origin.digests import DIGEST_SIZES, Hasher, hasher
from proxy.origin.sigv4 import UNSIGNED_PAYLOAD
from proxy.server.access.chunks import ChunkChain

CONTENT_HASH = "x-amz-content-sha256"
DECODED_LENGTH = "x-amz-decoded-content-length"
TRAILER = "x-amz-trailer"
UNSIGNED_CHUNKS = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"

_SIGNED_CHUNKS = re.compile("STREAMING-AWS4-(HMAC|ECDSA-P256)-SHA256-PAYLOAD(-TRAILER)?")
_HEX_HASH = re.compile("[0-9a-fA-F]{64}")
_LENGTH = re.compile("[0-9]{1,19}")
_TRAILER_SIGNATURE = "x-amz-trailer-signature"
_ALGORITHMS = {f"x-amz-checksum-{algorithm}": algorithm for algorithm in DIGEST_SIZES}


class PlainPayload:
    """A body that is its own payload. The methods raise `RequestError`."""

    def __init__(self, claimed_hash: str, length: int | None) -> None:
        self.length = length
        self._claimed = claimed_hash.lower()
        self._hash = sha256() if _HEX_HASH.fullmatch(claimed_hash) else None

    def feed(self, data: bytes) -> bytes:
        if self._hash:
            self._hash.update(data)
        return data

    def finish(self) -> None:
        if self._hash and self._hash.hexdigest() != self._claimed:
            message = f"The body does not have the hash that {CONTENT_HASH} gives."
            raise RequestError(400, "XAmzContentSHA256Mismatch", message)


class ChunkedPayload(PlainPayload):
    """The payload of an `aws-chunked` body. Without `chain`, signatures are passed over."""

    length: int

    def __init__(
        self, claimed_hash: str, headers: Mapping[str, str], chain: ChunkChain | None
    ) -> None:
        super().__init__(claimed_hash, _decoded_length(headers))
        self._decoder = Decoder(self.length)
        self._chain = chain if _SIGNED_CHUNKS.fullmatch(claimed_hash) else None
        self._signs_trailers = claimed_hash.endswith("-TRAILER")
        self._chunk_hash = sha256()
        self._checksums = _announced_checksums(headers.get(TRAILER, ""))

    @property
    def checksums(self) -> dict[str, str]:
        """Of the bytes so far, by the names of their trailers. Their lengths never change."""
        digests = {name: checksum.digest() for name, checksum in self._checksums.items()}
        return {name: base64.b64encode(digest).decode() for name, digest in digests.items()}

    def feed(self, data: bytes) -> bytes:
        pieces = []
        for event in self._decoder.feed(super().feed(data)):
            if not isinstance(event, ChunkEnd):
                pieces.append(event)
                if self._chain:
                    self._chunk_hash.update(event)
            elif self._chain:
                self._chain.check_chunk(self._chunk_hash.hexdigest(), event.signature)
                self._chunk_hash = sha256()
        payload = b"".join(pieces)
        for checksum in self._checksums.values():
            checksum.update(payload)
        return payload

    def finish(self) -> None:
        super().finish()
        trailers = self._decoder.finish()
        signature = trailers.pop(_TRAILER_SIGNATURE, "")
        if trailers.keys() != self._checksums.keys():
            raise malformed_trailer(f"The trailers are not those that {TRAILER} announces.")
        if self._chain and (trailers or self._signs_trailers):
            lines = "".join(f"{name}:{value}\n" for name, value in sorted(trailers.items()))
            self._chain.check_trailer(lines.encode(), signature)
        for name, actual in self.checksums.items():
            if trailers[name] != actual:
                message = f"The payload does not have the checksum that {name} gives."
                raise RequestError(400, "BadDigest", message)


def payload_of(
    claimed_hash: str, headers: Mapping[str, str], length: int | None, chain: ChunkChain | None
) -> PlainPayload:
    """`headers` must ignore the case of names. `length` is the body's, if that is known."""
    if claimed_hash == UNSIGNED_CHUNKS or _SIGNED_CHUNKS.fullmatch(claimed_hash):
        return ChunkedPayload(claimed_hash, headers, chain)
    if claimed_hash not in ("", UNSIGNED_PAYLOAD) and not _HEX_HASH.fullmatch(claimed_hash):
        message = (
            f"{CONTENT_HASH} must be a SHA-256 in hex, {UNSIGNED_PAYLOAD} or a streaming form."
        )
        raise RequestError(400, "InvalidArgument", message)
    if DECODED_LENGTH in headers and "aws-chunked" in headers.get("content-encoding", "").lower():
        return ChunkedPayload(claimed_hash, headers, None)
    return PlainPayload(claimed_hash, length)


def _decoded_length(headers: Mapping[str, str]) -> int:
    if not _LENGTH.fullmatch(text := headers.get(DECODED_LENGTH, "").strip()):
        message = f"An aws-chunked body needs {DECODED_LENGTH}, as a whole number."
        raise RequestError(411, "MissingContentLength", message)
    return int(text)


def _announced_checksums(header: str) -> dict[str, Hasher]:
    names = [name for part in header.lower().split(",") if (name := part.strip())]
    if not all(name in _ALGORITHMS for name in names):
        message = f"{TRAILER} can name only these: {', '.join(_ALGORITHMS)}."
        raise RequestError(400, "InvalidRequest", message)
    return {name: hasher(_ALGORITHMS[name]) for name in names}
