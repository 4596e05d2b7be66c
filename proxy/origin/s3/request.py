"""A request to the origin, ready to be signed for any region with any credentials."""

import re
import time
from collections.abc import AsyncIterable
from functools import lru_cache
from hashlib import sha256
from typing import NamedTuple

from proxy.errors import RequestError
from proxy.origin import sigv4
from proxy.origin.protocol import Call, Headers
from proxy.origin.s3.endpoint import Target
from proxy.origin.s3.headers import for_origin

# The rest may be rewritten on the way, by a load balancer for one.
_SIGNED_HEADERS = ("x-amz-", "content-md5", "content-type", "if-", "range")
# A presigned URL's credentials are the client's, like its Authorization header.
_PRESIGNING = re.compile(
    "x-amz-(algorithm|credential|date|expires|signedheaders|signature|security-token|region-set)",
    re.IGNORECASE,
)
# Unsigned chunks hold nothing of the client's key, so they can go on in their framing.
_PORTABLE_HASH = re.compile("[0-9a-f]{64}|STREAMING-UNSIGNED-PAYLOAD-TRAILER")


class Request(NamedTuple):
    method: str
    bucket: str
    key: str
    query: str  # canonical
    headers: Headers  # Via among them
    body: bytes | AsyncIterable[bytes] = b""
    payload_hash: str = sigv4.EMPTY_PAYLOAD
    idempotent: bool = True  # may be sent again though the origin may have acted on it
    # Asked for anything else, some origins compress or inflate what they store.
    accept_encoding: str = "identity"

    @classmethod
    def from_call(cls, call: Call, via: str) -> "Request":
        passed = for_origin(call.headers)
        given = {name.lower(): value for name, value in passed}
        replaced = {"via", "x-amz-content-sha256"}
        hops = [value for name, value in passed if name.lower() == "via"]
        headers = [("Via", ", ".join([*hops, via]))]
        if isinstance(call.body, bytes):
            replaced.add("content-length")
            if call.body:
                headers.append(("Content-Length", str(len(call.body))))
        headers += [(name, value) for name, value in passed if name.lower() not in replaced]
        # Sent again, a conditional write that worked would report that it failed.
        conditional = "if-match" in given or "if-none-match" in given
        idempotent = call.method in ("GET", "HEAD", "OPTIONS") or (
            call.method in ("PUT", "DELETE") and not conditional
        )
        return cls(
            call.method,
            call.bucket,
            call.key,
            sigv4.canonical_query(
                item for item in call.query if not _PRESIGNING.fullmatch(item[0])
            ),
            headers,
            call.body,
            _payload_hash(given.get("x-amz-content-sha256", ""), call.body),
            idempotent and isinstance(call.body, bytes),
        )

    def paid_by_requester(self) -> "Request":
        others = [item for item in self.headers if item[0].lower() != "x-amz-request-payer"]
        return self._replace(headers=[*others, ("x-amz-request-payer", "requester")])

    def signed_headers(
        self, target: Target, credentials: sigv4.Credentials | None, region: str
    ) -> Headers:
        """Every header to send."""
        headers = [("Host", target.host), ("Accept-Encoding", self.accept_encoding), *self.headers]
        if credentials is None:
            if self.body:
                headers.append(("x-amz-content-sha256", self.payload_hash))
            return headers
        signer = _signer(tuple(headers), self.payload_hash, credentials, region, int(time.time()))
        return headers + signer.sign(self.method, target.path, self.query)


@lru_cache(maxsize=16)  # within a second, reads of whole objects differ only in their paths
def _signer(
    headers: tuple[tuple[str, str], ...],
    payload_hash: str,
    credentials: sigv4.Credentials,
    region: str,
    second: int,
) -> sigv4.Signer:
    host, *others = headers
    covered = [item for item in others if item[0].lower().startswith(_SIGNED_HEADERS)]
    timestamp = sigv4.format_timestamp(second)
    return sigv4.Signer([host, *covered], payload_hash, credentials, region, timestamp)


def _payload_hash(claimed: str, body: bytes | AsyncIterable[bytes]) -> str:
    if _PORTABLE_HASH.fullmatch(claimed):
        return claimed
    if claimed.startswith("STREAMING-"):
        # Passed on as a plain body, the chunks' framing would be stored as the object.
        raise RequestError(501, "NotImplemented", "Signed chunks cannot be relayed as they are.")
    return sha256(body).hexdigest() if isinstance(body, bytes) else sigv4.UNSIGNED_PAYLOAD
