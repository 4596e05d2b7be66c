"""What a request says of its own signature, in its headers or its query. No I/O and no clock."""

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import NamedTuple

from proxy.errors import RequestError
from proxy.origin.sigv4 import ALGORITHM, UNSIGNED_PAYLOAD, format_timestamp
from proxy.server.access.grant import denied

PAYLOAD_HEADER = "x-amz-content-sha256"
SIGNATURE_PARAMETER = "X-Amz-Signature"

_SKEW_SECONDS = 15 * 60  # as S3 allows
_LONGEST_LIFE_SECONDS = 7 * 86400
_CREDENTIAL = re.compile(r"([^/]+)/([0-9]{8})/([^/]*)/s3/aws4_request")
_TIMESTAMP = re.compile(r"[0-9]{8}T[0-9]{6}Z")
_PARTS = ("Credential", "SignedHeaders", "Signature")


class Message(NamedTuple):
    """A request's head."""

    method: str
    path: str  # as it was sent
    query: Sequence[tuple[str, str]]  # decoded
    headers: Mapping[str, str]  # by lower-case name, with repeats joined


class Claim(NamedTuple):
    access_key: str
    region: str
    timestamp: str
    signed_headers: list[str]
    payload_hash: str
    signature: str
    presigned: bool
    valid_from: float
    valid_until: float

    def check_time(self, now: float) -> None:
        if self.valid_from <= now <= self.valid_until:
            return
        if self.presigned:
            raise denied(
                f"Request {'has expired' if now > self.valid_until else 'is not yet valid'}"
            )
        raise RequestError(
            403,
            "RequestTimeTooSkewed",
            "The difference between the request time and the current time is too large.",
            details={"RequestTime": self.timestamp, "ServerTime": format_timestamp(int(now))},
        )


def read_claim(message: Message) -> Claim:
    """Raises `RequestError` if the signature is absent, malformed or covers too little."""
    query, headers = dict(message.query), message.headers
    presigned = "X-Amz-Algorithm" in query or SIGNATURE_PARAMETER in query
    if presigned and "authorization" in headers:
        raise RequestError(400, "InvalidArgument", "Sign in the header or the query, not in both.")
    if not presigned and "authorization" not in headers:
        if "AWSAccessKeyId" in query:
            raise _unsupported()
        if "multipart/form-data" in headers.get("content-type", "").lower():
            raise denied("A form's own signature is not accepted. Use a presigned PUT.")
        raise denied("This server has client keys, and the request is not signed.")
    try:
        claim = _from_query(query) if presigned else _from_headers(headers)
    except ValueError as error:
        code = "AuthorizationQueryParametersError" if presigned else "AuthorizationHeaderMalformed"
        raise RequestError(400, code, f"The signature is malformed: {error}.") from None
    needed = {"host", *(name for name in headers if name.startswith("x-amz-"))}
    # The payload's hash has a line of its own in what is signed, which no header may contradict.
    if claim.payload_hash in (UNSIGNED_PAYLOAD, headers.get(PAYLOAD_HEADER)):
        needed.discard(PAYLOAD_HEADER)
    if unsigned := needed.difference(claim.signed_headers):
        raise denied(f"These headers must be signed: {', '.join(sorted(unsigned))}.")
    return claim


def _from_headers(headers: Mapping[str, str]) -> Claim:
    algorithm, _, rest = headers["authorization"].partition(" ")
    if algorithm != ALGORITHM:
        raise _unsupported()
    if PAYLOAD_HEADER not in headers:
        raise RequestError(400, "InvalidRequest", f"The header {PAYLOAD_HEADER} is missing.")
    parts = dict(part.strip().partition("=")[::2] for part in rest.split(","))
    timestamp = headers.get("x-amz-date") or _timestamp_of(headers.get("date", ""))
    return _claim(parts, timestamp, headers[PAYLOAD_HEADER], life=None)


def _from_query(query: Mapping[str, str]) -> Claim:
    if query.get("X-Amz-Algorithm") != ALGORITHM:
        raise _unsupported()
    life = query.get("X-Amz-Expires", "")
    if not re.fullmatch(r"[0-9]{1,6}", life) or int(life) > _LONGEST_LIFE_SECONDS:
        raise ValueError(f"X-Amz-Expires must be from 0 to {_LONGEST_LIFE_SECONDS} seconds")
    parts = {name: query.get(f"X-Amz-{name}", "") for name in _PARTS}
    payload_hash = query.get("X-Amz-Content-Sha256", UNSIGNED_PAYLOAD)
    return _claim(parts, query.get("X-Amz-Date", ""), payload_hash, int(life))


def _claim(parts: Mapping[str, str], timestamp: str, payload_hash: str, life: int | None) -> Claim:
    credential, names, signature = (parts.get(name, "") for name in _PARTS)
    scope = _CREDENTIAL.fullmatch(credential)
    if not (scope and credential.isascii() and names and signature):
        raise ValueError(
            "it needs Credential=KEY/DAY/REGION/s3/aws4_request, SignedHeaders, Signature"
        )
    if not _TIMESTAMP.fullmatch(timestamp) or timestamp[:8] != scope[2]:
        raise ValueError("the date must be YYYYMMDDTHHMMSSZ, on the credential's day")
    signed_at = datetime.fromisoformat(timestamp).timestamp()
    return Claim(
        access_key=scope[1],
        region=scope[3],
        timestamp=timestamp,
        signed_headers=names.lower().split(";"),
        payload_hash=payload_hash,
        signature=signature,
        presigned=life is not None,
        valid_from=signed_at - _SKEW_SECONDS,
        valid_until=signed_at + (_SKEW_SECONDS if life is None else life),
    )


def _timestamp_of(date: str) -> str:
    try:
        moment = parsedate_to_datetime(date)
        return format_timestamp(int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()))
    except (ValueError, OverflowError):
        raise ValueError("it needs an x-amz-date or Date header") from None


def _unsupported() -> RequestError:
    message = (
        f"Only Signature Version 4 ({ALGORITHM}) is accepted. "
        "In boto3, pass config=Config(signature_version='s3v4')."
    )
    return RequestError(400, "InvalidRequest", message)
