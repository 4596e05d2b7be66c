"""From what a store says of an object to `Attributes`. Whatever is malformed is absent.

`md5` is only ever an MD5 that the store states as one. No header tells whether a 32-digit ETag is
the MD5: it is not under SSE-KMS or SSE-C, in directory buckets, or on some other stores. So the
comparison takes an ETag for the MD5 only where a stated MD5 equals it.
"""

import base64
import re
from collections.abc import Mapping

from proxy.freshness.attributes import Attributes

WEAK = "W/"

_HEX_ETAG = re.compile(r"(?:0x)?[0-9a-f]+(?:-[0-9]+)?", re.IGNORECASE)
_HEX = re.compile(r"[0-9a-f]+", re.IGNORECASE)
_XXHASH_TYPES = ("xxhash", "xxhash2")
_METADATA_PREFIXES = ("x-amz-meta-", "x-amz-meta-x-amz-meta-")
# An answer with none of these states no hash that is compared.
_HASH_HEADERS = frozenset(
    {"content-md5", "x-amz-checksum-md5", "x-amz-checksum-crc32c", "x-goog-hash"}
    | {f"{prefix}ais-cksum-type" for prefix in _METADATA_PREFIXES}
)


def from_headers(size: int, headers: Mapping[str, str]) -> Attributes:
    """Read an S3 answer's headers: names in lower case, repeated ones joined with commas."""
    tag = etag(headers.get("etag"))
    named = version(headers.get("x-amz-version-id")) or version(headers.get("x-goog-generation"))
    if _HASH_HEADERS.isdisjoint(headers):
        return Attributes(size, named, tag)
    google = google_hashes(headers.get("x-goog-hash"))
    # On an answer to a range, S3's checksums and Content-MD5 are of that range or part alone.
    whole = headers if _is_whole(size, headers.get("content-range")) else {}
    return Attributes(
        size=size,
        version=named,
        etag=tag,
        xxhash=xxhash_in_metadata(headers),
        md5=_s3_md5(whole) or md5(google.get("md5")),
        crc32c=_s3_crc32c(whole, tag) or crc32c(google.get("crc32c")),
    )


def etag(value: str | None) -> str | None:
    text = (value or "").strip()
    weakness = WEAK if text.startswith(WEAK) else ""
    opaque = text.removeprefix(WEAK).strip('"')
    if not opaque:
        return None
    return weakness + (opaque.lower() if _HEX_ETAG.fullmatch(opaque) else opaque)


def version(value: str | None) -> str | None:
    text = (value or "").strip()
    return None if text in ("", "null") else text


def md5(value: str | None) -> str | None:
    """From hex or base64."""
    return (_from_hex(value, 16) or _from_base64(value, 16)) if value else None


def crc32c(value: str | None) -> str | None:
    """From the base64 of four big-endian bytes, followed by `-PARTS` if it is composite."""
    if not value:
        return None
    encoded, dash, parts = value.strip().partition("-")
    digits = _from_base64(encoded, 4)
    if digits is None or (dash and not parts.isdecimal()):
        return None
    return digits + dash + parts


def xxhash(kind: str | None, value: str | None) -> str | None:
    """From AIStore's pair of a checksum's type and its value."""
    return _from_hex(value, 8) if (kind or "").strip().lower() in _XXHASH_TYPES else None


def xxhash_in_metadata(headers: Mapping[str, str]) -> str | None:
    for prefix in _METADATA_PREFIXES:
        kind = headers.get(f"{prefix}ais-cksum-type")
        if kind and (digits := xxhash(kind, headers.get(f"{prefix}ais-cksum-val"))):
            return digits
    return None


def google_hashes(value: str | None) -> dict[str, str]:
    """The entries of `x-goog-hash`, still in base64, by algorithm."""
    if not value:
        return {}
    entries = (entry.strip().partition("=") for entry in value.split(","))
    return {name.lower(): digest for name, _, digest in entries if digest}


def _is_whole(size: int, content_range: str | None) -> bool:
    return content_range is None or content_range.strip() == f"bytes 0-{size - 1}/{size}"


def _is_composite(headers: Mapping[str, str]) -> bool:
    return headers.get("x-amz-checksum-type", "").upper() == "COMPOSITE"


def _s3_md5(headers: Mapping[str, str]) -> str | None:
    checksum = None if _is_composite(headers) else headers.get("x-amz-checksum-md5")
    return md5(headers.get("content-md5")) or md5(checksum)


def _s3_crc32c(headers: Mapping[str, str], tag: str | None) -> str | None:
    value = headers.get("x-amz-checksum-crc32c")
    if value and "-" not in value and _is_composite(headers):
        # The count of parts was left off. A multipart ETag has it; without one, this is absent.
        value = f"{value}-{(tag or '').partition('-')[2]}"
    return crc32c(value)


def _from_hex(value: str | None, byte_count: int) -> str | None:
    text = (value or "").strip()
    return text.lower() if len(text) == 2 * byte_count and _HEX.fullmatch(text) else None


def _from_base64(value: str | None, byte_count: int) -> str | None:
    try:
        raw = base64.b64decode((value or "").strip(), validate=True)
    except ValueError:
        return None
    return raw.hex() if len(raw) == byte_count else None
