"""Between S3's headers and what a cloud keeps of an object. No I/O."""

import base64
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from email.utils import format_datetime

from proxy.origin.facade.cloud import Blob, Labels
from proxy.origin.protocol import Digest, ObjectInfo

CONTENT_HEADERS = (
    "Cache-Control",
    "Content-Disposition",
    "Content-Encoding",
    "Content-Language",
    "Content-Type",
)
_META = "x-amz-meta-"
_EXPIRES = "warmget-expires"  # neither cloud has a field for this header
# GCS's metadata is JSON, and so can hold what a header cannot.
_NAME = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
_CONTROL = re.compile("[\x00-\x08\x0a-\x1f\x7f]")


def labels_in(headers: Mapping[str, str]) -> Labels:
    """`headers` has its names in lower case."""
    content = {name: headers[name.lower()] for name in CONTENT_HEADERS if name.lower() in headers}
    metadata = {
        name.removeprefix(_META): value for name, value in headers.items() if name.startswith(_META)
    }
    if "expires" in headers:
        metadata[_EXPIRES] = headers["expires"]
    return Labels({"Content-Type": "application/octet-stream"} | content, metadata)


def describe(blob: Blob) -> ObjectInfo:
    attributes = blob.attributes
    labels = [*blob.labels.content.items()] + [
        ("Expires" if name == _EXPIRES else _META + name.lower(), value)
        for name, value in blob.labels.metadata.items()
    ]
    fit = [pair for pair in labels if _NAME.fullmatch(pair[0]) and not _CONTROL.search(pair[1])]
    modified = format_datetime(blob.modified.astimezone(UTC), usegmt=True)
    headers = [*identity_of(blob), ("Last-Modified", modified), *fit]
    if len(fit) < len(labels):
        headers.append(("x-amz-missing-meta", str(len(labels) - len(fit))))
    if attributes.crc32c:
        checksum = base64.b64encode(bytes.fromhex(attributes.crc32c)).decode()
        headers += [("x-amz-checksum-crc32c", checksum), ("x-amz-checksum-type", "FULL_OBJECT")]
    stated = {"crc32c": attributes.crc32c, "md5": attributes.md5}
    digests = [Digest(algorithm, value) for algorithm, value in stated.items() if value]
    return ObjectInfo(attributes, headers, digests, blob.pin)


def identity_of(blob: Blob) -> list[tuple[str, str]]:
    version = blob.attributes.version
    return [("ETag", blob.etag), *([("x-amz-version-id", version)] if version else [])]


def timestamp(moment: datetime) -> str:
    """In whole seconds, so that a listing agrees with Last-Modified."""
    return moment.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%S.000Z")
