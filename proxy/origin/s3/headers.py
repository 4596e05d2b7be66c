"""Which headers pass through the proxy, and what an origin's headers say of an object."""

import binascii
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import compress
from operator import itemgetter

from proxy.errors import RequestError
from proxy.freshness.normalise import from_headers
from proxy.origin.digests import DIGEST_SIZES
from proxy.origin.http.response import RawHeaders
from proxy.origin.protocol import Digest, Headers, ObjectInfo

_HOP_BY_HOP = frozenset(
    {
        "connection",
        "keep-alive",
        "proxy-authenticate",
        "proxy-authorization",
        "proxy-connection",
        "te",
        "trailer",
        "transfer-encoding",
        "upgrade",
    }
)
_PER_EXCHANGE = _HOP_BY_HOP | {
    "accept-ranges",
    "age",
    "alt-svc",
    "cf-ray",
    "content-length",
    "content-range",
    "date",
    "server",
    "set-cookie",
    "strict-transport-security",
    "vary",
    "via",
    "x-amz-cf-id",
    "x-amz-cf-pop",
    "x-amz-id-2",
    "x-amz-request-charged",
    "x-amz-request-id",
    "x-cache",
    "x-guploader-uploadid",
    "x-request-id",
}
_PER_EXCHANGE_PREFIXES = ("access-control-", "x-ratelimit-")
_CHECKSUM_PREFIXES = ("x-amz-checksum-", "content-md5")
_DIGEST_HEADERS = {f"x-amz-checksum-{name}": name for name in DIGEST_SIZES} | {"content-md5": "md5"}
_ALL_DIGEST_HEADERS = frozenset({"x-goog-hash", *_DIGEST_HEADERS})
_MULTIPART_ETAG = re.compile(r'[0-9a-fA-F]{32}-[0-9]+"?$')
# Meant for the proxy, or set afresh for the origin.
_CLIENTS_OWN = frozenset(
    {
        "accept-encoding",
        "authorization",
        "cookie",
        "expect",
        "host",
        "x-amz-date",
        "x-amz-region-set",
        "x-amz-security-token",
    }
)
_ON_ERRORS = frozenset(
    {"allow", "content-range", "last-modified", "retry-after"}
    | {"x-amz-delete-marker", "x-amz-version-id"}
)
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0a-\x1f\x7f]")
# How `decode` keeps a byte that is not UTF-8. The index cannot hold one among an object's facts.
_RAW_BYTE = re.compile("[\ud800-\udfff]")

_name = itemgetter(0)


def decode(raw: Iterable[tuple[bytes, bytes]]) -> Headers:
    return [(name.decode("latin-1"), text.decode("utf-8", "surrogateescape")) for name, text in raw]


def end_to_end(headers: Headers) -> list[tuple[str, str]]:
    dropped = _HOP_BY_HOP | {
        token.strip().lower()
        for name, value in headers
        if name.lower() == "connection"
        for token in value.split(",")
    }
    return [(name, value) for name, value in headers if name.lower() not in dropped]


def for_origin(headers: Headers) -> Headers:
    """A client's headers, less those that were for the proxy alone."""
    kept = [(name, text) for name, text in end_to_end(headers) if name.lower() not in _CLIENTS_OWN]
    for name, value in kept:
        if _CONTROL_CHARACTER.search(value):
            raise RequestError(400, "InvalidArgument", f"{name} holds a control character.")
    return kept


def for_error(headers: Headers) -> dict[str, str]:
    return {name: value for name, value in headers if name.lower() in _ON_ERRORS}


def describe(raw: RawHeaders, size: int, *, whole: bool = True) -> ObjectInfo:
    """`object_info` of headers that have not been decoded."""
    return object_info(decode(raw), size, whole=whole)


def object_info(
    headers: Headers, size: int, *, whole: bool = True, may_recur: bool = False
) -> ObjectInfo:
    """The object that an answer is about. A partial answer's checksums may be of that part.

    What `may_recur`, as the HEADs that validate a hot object do, is remembered.
    """
    kept = compress(headers, _which_last(tuple(map(_name, headers)), whole))
    return _recurring_info(tuple(kept), size) if may_recur else _object_info(kept, size)


def _object_info(headers: Iterable[tuple[str, str]], size: int) -> ObjectInfo:
    kept = list(headers)
    by_name = {name.lower(): value for name, value in kept}
    if "connection" in by_name:
        kept = end_to_end(kept)
    pin = strong_etag(by_name.get("etag"))
    texts = by_name
    if not "".join(by_name.values()).isascii():
        texts = {
            name: text.encode(errors="backslashreplace").decode() for name, text in by_name.items()
        }
    return ObjectInfo(from_headers(size, texts), kept, _digests(by_name), pin)


_recurring_info = lru_cache(maxsize=1024)(_object_info)


@lru_cache(maxsize=64)  # an origin sends the same names time after time
def _which_last(names: tuple[str, ...], whole: bool) -> list[bool]:
    """For each header, whether it tells of the object, and not only of this exchange."""
    unwanted = _PER_EXCHANGE_PREFIXES if whole else _PER_EXCHANGE_PREFIXES + _CHECKSUM_PREFIXES
    # Connection stays for now, since it names other headers to drop.
    return [
        name == "connection" or not (name in _PER_EXCHANGE or name.startswith(unwanted))
        for name in map(str.lower, names)
    ]


def strong_etag(etag: str | None) -> str | None:
    """The ETag, if If-Match can hold an origin to it."""
    if not etag or not etag.strip('"') or etag.startswith("W/"):
        return None
    return None if _CONTROL_CHARACTER.search(etag) or _RAW_BYTE.search(etag) else etag


def _digests(headers: Mapping[str, str]) -> list[Digest]:
    digests = []
    for algorithm, value in _whole_checksums(headers):
        try:
            digest = binascii.a2b_base64(value, strict_mode=True)
        except ValueError:  # as for a composite one, which ends in `-PARTS`
            continue
        if len(digest) == DIGEST_SIZES.get(algorithm):
            digests.append(Digest(algorithm, digest.hex()))
    return digests


def _whole_checksums(headers: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    for name in filter(_ALL_DIGEST_HEADERS.__contains__, headers):
        if name == "x-goog-hash":
            for part in headers[name].split(","):
                algorithm, _, encoded = part.strip().partition("=")
                yield algorithm, encoded
        elif not _may_be_composite(_DIGEST_HEADERS[name], headers):
            yield _DIGEST_HEADERS[name], headers[name]


def _may_be_composite(algorithm: str, headers: Mapping[str, str]) -> bool:
    """Some stores give a checksum of the parts' checksums with nothing to mark it as one."""
    if kind := headers.get("x-amz-checksum-type"):
        return kind.upper() != "FULL_OBJECT"
    return algorithm != "crc64nvme" and bool(_MULTIPART_ETAG.search(headers.get("etag", "")))
