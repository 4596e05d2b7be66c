"""The signatures inside an `aws-chunked` body. Each covers the one before it. No I/O."""

from hashlib import sha256
from hmac import compare_digest

from proxy.errors import RequestError
from proxy.origin.sigv4 import ALGORITHM, EMPTY_PAYLOAD, SigningKey


class ChunkChain:
    """Starts from a verified request's own signature. Check every chunk, the empty last one too."""

    def __init__(self, key: SigningKey, timestamp: str, seed_signature: str) -> None:
        self._key = key
        self._timestamp = timestamp
        self._previous = seed_signature

    def check_chunk(self, sha256_hex: str, signature: str) -> None:
        self._check("PAYLOAD", f"{EMPTY_PAYLOAD}\n{sha256_hex}", signature)

    def check_trailer(self, trailer_lines: bytes, signature: str) -> None:
        """Each line is `name:value` and a line feed. The signature's own line is left out."""
        self._check("TRAILER", sha256(trailer_lines).hexdigest(), signature)

    def _check(self, kind: str, hashes: str, signature: str) -> None:
        expected = self._key.sign(
            f"{ALGORITHM}-{kind}\n{self._timestamp}\n{self._key.scope}\n{self._previous}\n{hashes}"
        )
        if not (signature.isascii() and compare_digest(expected, signature)):
            message = "The signature of a chunk or trailer does not match its content."
            raise RequestError(403, "SignatureDoesNotMatch", message)
        self._previous = expected
