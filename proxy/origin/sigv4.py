"""AWS Signature Version 4, as S3 has it. No I/O and no clock: time is an argument.

A signature is an HMAC of a canonical form of the request, under a key derived from the secret,
the day and the region. To verify one is to make it again, so the parts serve both ends.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from hashlib import sha256
from hmac import digest as hmac_digest
from time import gmtime, strftime
from urllib.parse import quote

ALGORITHM = "AWS4-HMAC-SHA256"
UNSIGNED_PAYLOAD = "UNSIGNED-PAYLOAD"
EMPTY_PAYLOAD = sha256().hexdigest()

_PLAIN_PATH = re.compile(r"[A-Za-z0-9_.~/-]*")
_BLANKS = re.compile(r"[ \t]+")

Pairs = Iterable[tuple[str, str]]


@dataclass(frozen=True, slots=True)
class Credentials:
    access_key: str
    secret_key: str = field(repr=False)
    token: str | None = field(default=None, repr=False)


class SigningKey:
    """Signs for one secret, day and region."""

    __slots__ = ("_inner", "_outer", "scope")

    def __init__(self, secret_key: str, day: str, region: str) -> None:
        self.scope = f"{day}/{region}/s3/aws4_request"
        key = f"AWS4{secret_key}".encode()
        for part in (day, region, "s3", "aws4_request"):
            key = hmac_digest(key, part.encode(), "sha256")
        # HMAC's two padded keys (RFC 2104), hashed once. `hmac` sets them up on every call.
        key = key.ljust(sha256().block_size, b"\0")
        self._inner = sha256(bytes(byte ^ 0x36 for byte in key))
        self._outer = sha256(bytes(byte ^ 0x5C for byte in key))

    def sign(self, text: str) -> str:
        """The HMAC of any string to sign, such as a chunk's, in hex."""
        inner, outer = self._inner.copy(), self._outer.copy()
        inner.update(text.encode())
        outer.update(inner.digest())
        return outer.hexdigest()

    def signature(self, timestamp: str, canonical: str) -> str:
        """The signature of a canonical request."""
        hashed = sha256(canonical.encode("utf-8", "surrogateescape")).hexdigest()
        return self.sign(f"{ALGORITHM}\n{timestamp}\n{self.scope}\n{hashed}")


@lru_cache(maxsize=256)
def signing_key(secret_key: str, day: str, region: str) -> SigningKey:
    return SigningKey(secret_key, day, region)


@lru_cache(maxsize=1)
def format_timestamp(seconds: int) -> str:
    """A Unix time as `x-amz-date` has it. Its first eight characters are the day."""
    return strftime("%Y%m%dT%H%M%SZ", gmtime(seconds))


def encode_path(path: str) -> str:
    """Escape a decoded path, once. S3 gives `.`, `..` and `//` no meaning, so they stay."""
    return path if _PLAIN_PATH.fullmatch(path) else quote(path, errors="surrogateescape")


def encode_component(text: str) -> str:
    return quote(text, safe="", errors="surrogateescape")


def canonical_query(query: Pairs) -> str:
    """Escape and order decoded parameters. The result is also fit to send."""
    encoded = sorted([(encode_component(name), encode_component(value)) for name, value in query])
    return "&".join([f"{name}={value}" for name, value in encoded])


def canonical_headers(headers: Pairs) -> tuple[str, str]:
    """The headers' lines in a canonical request, and the list of their names."""
    values: dict[str, str] = {}
    for name, value in headers:
        name = name.lower()
        if " " in value or "\t" in value:
            value = _BLANKS.sub(" ", value).strip(" ")
        values[name] = f"{values[name]},{value}" if name in values else value
    names = sorted(values)
    return "".join([f"{name}:{values[name]}\n" for name in names]), ";".join(names)


def canonical_request(
    method: str, path: str, query: str, header_lines: str, header_names: str, payload_hash: str
) -> str:
    """Join parts that are each canonical already."""
    return f"{method}\n{path}\n{query}\n{header_lines}\n{header_names}\n{payload_hash}"


class Signer:
    """Signs requests that differ only in their method, path and query. See `sign`."""

    def __init__(
        self,
        headers: Pairs,
        payload_hash: str,
        credentials: Credentials,
        region: str,
        timestamp: str,
    ) -> None:
        self._added = [("x-amz-content-sha256", payload_hash), ("x-amz-date", timestamp)]
        if credentials.token:
            self._added.append(("x-amz-security-token", credentials.token))
        self._lines, self._names = canonical_headers([*headers, *self._added])
        self._payload_hash = payload_hash
        self._timestamp = timestamp
        self._key = signing_key(credentials.secret_key, timestamp[:8], region)
        self._before_signature = (
            f"{ALGORITHM} Credential={credentials.access_key}/{self._key.scope}, "
            f"SignedHeaders={self._names}, Signature="
        )

    def sign(self, method: str, path: str, query: str) -> list[tuple[str, str]]:
        text = canonical_request(method, path, query, self._lines, self._names, self._payload_hash)
        signature = self._key.signature(self._timestamp, text)
        return [*self._added, ("Authorization", self._before_signature + signature)]


def sign(
    method: str,
    path: str,
    query: str,
    headers: Pairs,
    payload_hash: str,
    *,
    credentials: Credentials,
    region: str,
    timestamp: str,
) -> list[tuple[str, str]]:
    """The headers to add to a request. `headers` are those to cover, and must include Host."""
    return Signer(headers, payload_hash, credentials, region, timestamp).sign(method, path, query)
