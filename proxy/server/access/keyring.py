"""The client keys, and checking a request's signature against them. No I/O and no clock."""

from collections.abc import Iterator
from hmac import compare_digest
from itertools import product
from typing import NamedTuple

from proxy.config.settings import Settings
from proxy.errors import RequestError
from proxy.freshness.latest import QUERY_NAMES
from proxy.origin import sigv4
from proxy.server.access.chunks import ChunkChain
from proxy.server.access.claim import SIGNATURE_PARAMETER, Claim, Message, read_claim
from proxy.server.access.grant import Grant
from proxy.server.http.target import decode, has_latest_prefix, split_snapshot


class Admission(NamedTuple):
    """A request that got in. Its body is still to be checked."""

    grant: Grant
    payload_hash: str = sigv4.UNSIGNED_PAYLOAD
    chunks: ChunkChain | None = None


class Keyring:
    def __init__(self, settings: Settings) -> None:
        self._keys = {
            key.access_key: (key.secret_key, Grant.of(settings.server, key))
            for key in settings.keys.values()
        }

    def verify(self, message: Message, now: float) -> Admission:
        """Raises `RequestError`."""
        claim = read_claim(message)
        key, grant = self.look_up(claim)
        claim.check_time(now)
        if not claim.signature.isascii() or not any(
            compare_digest(key.signature(claim.timestamp, canonical), claim.signature)
            for canonical in canonical_forms(message, claim)
        ):
            text = "The signature does not match. Check the secret key."
            raise RequestError(403, "SignatureDoesNotMatch", text)
        chunks = ChunkChain(key, claim.timestamp, claim.signature)
        return Admission(grant, claim.payload_hash, chunks)

    def look_up(self, claim: Claim) -> tuple[sigv4.SigningKey, Grant]:
        """The key that a claim names, which proves nothing yet."""
        if claim.access_key not in self._keys:
            text = "The access key is not one of warmget's client keys."
            raise RequestError(403, "InvalidAccessKeyId", text)
        secret_key, grant = self._keys[claim.access_key]
        return sigv4.signing_key(secret_key, claim.timestamp[:8], claim.region), grant


def canonical_forms(message: Message, claim: Claim) -> Iterator[str]:
    """What the client may have signed, the likeliest first."""
    signed = [(name, message.headers.get(name, "")) for name in claim.signed_headers]
    lines, names = sigv4.canonical_headers(signed)
    for path, query in product(_paths(message.path), _queries(message, claim)):
        yield sigv4.canonical_request(message.method, path, query, lines, names, claim.payload_hash)


def _paths(sent: str) -> list[str]:
    """Some clients sign the path as they send it, and some as S3 would escape it."""
    escaped = sigv4.encode_path(decode(sent))
    # An escaped `/_/latest` or the like is part of a key, so the two would name other objects.
    is_other_spelling = escaped != sent and _endpoint(escaped) == _endpoint(sent)
    return [sent, escaped] if is_other_spelling else [sent]


def _endpoint(path: str) -> tuple[str | None, bool]:
    snapshot, rest = split_snapshot(path)
    return snapshot, has_latest_prefix(rest)


def _queries(message: Message, claim: Claim) -> list[str]:
    if not claim.presigned:
        return [sigv4.canonical_query(message.query)]
    whole = [pair for pair in message.query if pair[0] != SIGNATURE_PARAMETER]
    # Whoever holds the URL may append `latest`, which gives nothing more away.
    bare = [pair for pair in whole if pair[0] not in QUERY_NAMES]
    return [sigv4.canonical_query(each) for each in ([whole] if bare == whole else [bare, whole])]
