"""What a request's target names. Paths are parsed raw: routers merge escapes and resolve dots."""

import re
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import unquote

from proxy.errors import RequestError
from proxy.origin.protocol import MAX_KEY_BYTES
from proxy.store.snapshots.model import check_name

READ_METHODS = ("GET", "HEAD", "OPTIONS")
OWN_PREFIX = "/_/"
_LATEST_PREFIX = "/_/latest"
_SNAPSHOT_PREFIX = re.compile(r"/_/snapshot/([^/?]*)")
# AIStore's own API, and where its clients look for S3's.
AIS_PREFIX = "/v1"
_S3_PREFIX = "/s3"

# Wider than what S3 lets anyone create today, since old buckets and other stores are laxer.
_BUCKET_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._:-]{0,254}")
_PORT = re.compile(r":[0-9]*$")
_RESERVED_BUCKETS = ("v1", "s3")
# Most paths: a bucket and a key, with no prefix and nothing to decode.
_PLAIN_PATH = re.compile(rf"/({_BUCKET_NAME.pattern})/([ -$&-~]{{0,{MAX_KEY_BYTES}}})")


class Target(NamedTuple):
    bucket: str  # empty for the service itself
    key: str  # empty for the bucket itself
    query: Mapping[str, str]
    latest: bool  # whether it came by the endpoint that always validates
    snapshot: str = ""  # the one whose endpoint it came by


def is_own_route(raw_target: str) -> bool:
    """Whether it is one of the proxy's own routes, and not S3's."""
    return raw_target.startswith(OWN_PREFIX) and not has_endpoint_prefix(raw_target)


def is_ais_route(raw_target: str) -> bool:
    _, rest = split_snapshot(raw_target)
    return _strip(AIS_PREFIX, rest) != rest


def split_snapshot(raw_target: str) -> tuple[str | None, str]:
    """The name in `/_/snapshot/NAME`, still escaped, and the rest of the target."""
    match = _SNAPSHOT_PREFIX.match(raw_target)
    return (match[1], raw_target[match.end() :]) if match else (None, raw_target)


def snapshot_in(raw_path: str) -> tuple[str, str]:
    """The snapshot that the path goes through, or the empty string; and the path without it."""
    name, rest = split_snapshot(raw_path)
    if name is not None:
        check_name(name)
    return name or "", rest


def has_endpoint_prefix(raw_target: str) -> bool:
    return has_latest_prefix(raw_target) or split_snapshot(raw_target)[0] is not None


def has_latest_prefix(raw_target: str) -> bool:
    return _strip(_LATEST_PREFIX, raw_target) != raw_target


def parse_target(raw_target: str, host_bucket: str = "") -> Target:
    """`host_bucket` is the bucket that the Host header names, if it names one."""
    path, _, query = raw_target.partition("?")
    snapshot, path = snapshot_in(path)
    bucket, key, latest = parse_path(path, host_bucket)
    return Target(bucket, key, dict(parse_query(query)), latest, snapshot)


def parse_path(raw_path: str, host_bucket: str) -> tuple[str, str, bool]:
    """The bucket, the key, and whether the path is under the endpoint that always validates."""
    if not host_bucket and (plain := _PLAIN_PATH.fullmatch(raw_path)):
        bucket, key = plain.groups()
        if bucket not in _RESERVED_BUCKETS:
            return bucket, key, False
    # Where the host names the bucket, `s3/` begins a key.
    whole = raw_path if host_bucket else _strip(_S3_PREFIX, raw_path)
    path = _strip(_LATEST_PREFIX, whole)
    if path and not path.startswith("/"):
        raise RequestError(400, "InvalidURI", "The request's target is not a path.")
    bucket, key = (host_bucket, path[1:]) if host_bucket else path[1:].partition("/")[::2]
    if "%" in path or not path.isascii():
        bucket, key = decode(bucket), decode(key)
    if bucket or key:
        check_bucket_name(bucket)
    check_key_length(key)
    return bucket, key, path != whole


def name_in(host: str) -> str:
    """The name in a Host header, in one spelling."""
    return _PORT.sub("", host).lower().removesuffix(".")


def parse_query(query: str) -> list[tuple[str, str]]:
    pairs = (part.replace("+", " ").partition("=") for part in query.split("&") if part)
    return [(decode(name), decode(value)) for name, _, value in pairs]


def check_bucket_name(name: str) -> None:
    if not _BUCKET_NAME.fullmatch(name) or name in _RESERVED_BUCKETS:
        message = "The specified bucket is not valid."
        raise RequestError(400, "InvalidBucketName", message, details={"BucketName": name})


def check_key_length(key: str) -> None:
    if len(key.encode()) > MAX_KEY_BYTES:
        message = f"A key can have up to {MAX_KEY_BYTES} bytes."
        raise RequestError(400, "KeyTooLongError", message)


def decode(text: str) -> str:
    try:
        decoded = unquote(text, errors="strict")
        decoded.encode()
    except UnicodeError:
        raise RequestError(400, "InvalidURI", "The URI is not valid UTF-8.") from None
    return decoded


def _strip(prefix: str, raw_target: str) -> str:
    rest = raw_target.removeprefix(prefix)
    return rest if rest[:1] in ("", "/", "?") else raw_target
