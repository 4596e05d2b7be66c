"""A GET or HEAD of an object that the cache can answer. No I/O."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from proxy.errors import RequestError
from proxy.freshness.latest import QUERY_NAMES, wants_latest
from proxy.origin.protocol import ObjectRef
from proxy.origin.ranges import ByteRange
from proxy.server.http.target import Target
from proxy.server.s3 import conditions, selection
from proxy.server.s3.conditions import Conditions
from proxy.server.s3.selection import Selection, parse_selection

_OVERRIDES = {
    "response-cache-control": "Cache-Control",
    "response-content-disposition": "Content-Disposition",
    "response-content-encoding": "Content-Encoding",
    "response-content-language": "Content-Language",
    "response-content-type": "Content-Type",
    "response-expires": "Expires",
}
# What a presigned URL adds, in lower case. It is meant for us, and never for the origin.
SIGNATURE_PARAMETERS = frozenset(
    {
        *("x-amz-algorithm", "x-amz-credential", "x-amz-date", "x-amz-expires"),
        *("x-amz-signedheaders", "x-amz-signature", "x-amz-security-token"),
        *("x-amz-content-sha256", "awsaccesskeyid", "signature", "expires"),
    }
)
_UNDERSTOOD = {"versionId", "x-id", "x-amz-checksum-mode", *QUERY_NAMES, *_OVERRIDES}
_UNDERSTOOD.update(selection.PARAMETERS)

# Only the origin can answer a read with one of these.
_RELAYED_HEADERS = (
    "x-amz-server-side-encryption-customer-algorithm",
    "x-amz-server-side-encryption-customer-key",
    "x-amz-expected-bucket-owner",
    "x-amz-request-payer",
    "if-range",
)
# Every header that `parse_options` looks at.
OPTION_HEADERS = frozenset(
    {"cache-control", "x-amz-checksum-mode", *conditions.HEADERS, *_RELAYED_HEADERS}
)

_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """The part of a read that tends to be the same for many objects."""

    has_body: bool  # GET, and not HEAD
    version_id: str
    latest: bool
    wants_checksums: bool
    conditions: Conditions | None
    overrides: Mapping[str, str]
    snapshot: str = ""
    selection: Selection | None = None  # if the read is of a shard's members


class ObjectRead(NamedTuple):
    ref: ObjectRef
    byte_range: ByteRange | None
    options: ReadOptions


def parse_read(method: str, target: Target, headers: Mapping[str, str]) -> ObjectRead | None:
    """None for a request that must be relayed. Header names are in lower case."""
    options = target.key and parse_options(
        method, target.query, headers, latest=target.latest, snapshot=target.snapshot
    )
    if not options:
        return None
    ref = ObjectRef(target.bucket, target.key, options.version_id)
    return ObjectRead(ref, ByteRange.parse(headers.get("range", "")), options)


def parse_options(
    method: str,
    query: Mapping[str, str],
    headers: Mapping[str, str],
    *,
    latest: bool,
    snapshot: str = "",
) -> ReadOptions | None:
    selected = parse_selection(query) if query else None
    if cause := _cause_to_relay(method, query, headers):
        if selected:  # the origin would ignore the selection, and act on the whole shard
            message = f"Members of a shard cannot be selected with {cause}."
            raise RequestError(501, "NotImplemented", message)
        return None
    if query.get("versionId") == "":
        raise RequestError(400, "InvalidArgument", "Version id cannot be the empty string")
    checksum_mode = headers.get("x-amz-checksum-mode") or query.get("x-amz-checksum-mode", "")
    return ReadOptions(
        has_body=method == "GET",
        version_id=query.get("versionId", ""),
        latest=wants_latest(query, headers.get("cache-control", "")) or latest,
        wants_checksums=checksum_mode.upper() == "ENABLED",
        conditions=Conditions.of(headers),
        overrides=_overrides(query),
        snapshot=snapshot,
        selection=selected,
    )


def _cause_to_relay(method: str, query: Mapping[str, str], headers: Mapping[str, str]) -> str:
    if method not in ("GET", "HEAD"):
        return method
    for name in query:
        if not _is_understood(name):
            return f"the parameter {name!r}"
    return next((f"the header {name}" for name in _RELAYED_HEADERS if name in headers), "")


def _is_understood(parameter: str) -> bool:
    return parameter in _UNDERSTOOD or parameter.lower() in SIGNATURE_PARAMETERS


def _overrides(query: Mapping[str, str]) -> dict[str, str]:
    overrides = {}
    for name, value in query.items():
        if name in _OVERRIDES:
            if _CONTROL_CHARACTER.search(value):
                message = f"The value of {name} cannot be put in a header."
                raise RequestError(400, "InvalidArgument", message, details={"ArgumentName": name})
            overrides[_OVERRIDES[name]] = value
    return overrides
