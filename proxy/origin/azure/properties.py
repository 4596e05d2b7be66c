"""Between the library's properties of a blob and the facade's. No I/O."""

import re
from dataclasses import replace
from datetime import UTC, datetime
from email.utils import parsedate
from typing import Any

from azure.core import MatchConditions
from azure.storage.blob import BlobProperties, ContentSettings

from proxy.errors import OriginError
from proxy.freshness import normalise
from proxy.freshness.attributes import Attributes
from proxy.origin.facade.cloud import ABSENT, Blob, Labels, Life
from proxy.origin.facade.labels import CONTENT_HEADERS
from proxy.origin.s3.reply import Reply, bad_gateway

_PIN = "az:"
_META = "x-ms-meta-"
# The other kinds change in place, and keep whatever MD5 they were once given.
_BLOCK_BLOB = "BlockBlob"
_SETTINGS = {header: header.lower().replace("-", "_") for header in CONTENT_HEADERS}
# A name in Azure's metadata must be an identifier, so `a-b` is kept as `a_x2d_b`.
_NOT_IN_A_NAME = re.compile(r"^[0-9]|[^a-z0-9_]|_(?=x[0-9a-f]{2})")
_ESCAPE = re.compile(r"_x([0-9a-f]{2})_")


def blob_in(key: str, size: int, reply: Reply) -> Blob:
    """From the answer to a HEAD or a GET."""
    content = {name: value for name in CONTENT_HEADERS if (value := reply.header(name))}
    metadata = {
        _ESCAPE.sub(lambda match: chr(int(match[1], 16)), name.lower().removeprefix(_META)): value
        for name, value in reply.headers
        if name.lower().startswith(_META)
    }
    stated = reply.header("Content-MD5" if reply.status == 200 else "x-ms-blob-content-md5")
    md5 = normalise.md5(stated) if reply.header("x-ms-blob-type") == _BLOCK_BLOB else None
    etag, modified = reply.header("ETag"), parsedate(reply.header("Last-Modified") or "")
    if not (etag and modified):
        raise bad_gateway("The origin's answer lacks the blob's ETag or its date.")
    facts = etag, reply.header("x-ms-version-id"), datetime(*modified[:6], tzinfo=UTC)
    return make_blob(key, size, bytes.fromhex(md5 or ""), Labels(content, metadata), *facts)


def listed_blob(found: BlobProperties) -> Blob:
    md5 = found.content_settings.content_md5 if found.blob_type == _BLOCK_BLOB else None
    facts = found.etag, found.version_id, found.last_modified
    blob = make_blob(found.name, found.size, md5, Labels(), *facts)
    if not found.version_id:
        return blob
    try:
        since = datetime.fromisoformat(found.version_id)  # an id is the time of its making
    except ValueError:
        since = found.last_modified
    return replace(blob, life=Life(since, bool(found.is_current_version)))


def make_blob(
    key: str,
    size: int,
    md5: bytes | bytearray | None,
    labels: Labels,
    etag: str,
    version: str | None,
    modified: datetime,
) -> Blob:
    quoted = '"' + etag.strip('"') + '"'  # a listing has it bare
    metadata = labels.metadata
    attributes = Attributes(
        size,
        version=normalise.version(version),
        etag=normalise.etag(etag),
        xxhash=normalise.xxhash(metadata.get("ais-cksum-type"), metadata.get("ais-cksum-val")),
        md5=normalise.md5(md5.hex()) if md5 else None,
    )
    return Blob(key, attributes, quoted, modified, pin_of(etag), labels)


def label_options(labels: Labels, md5: bytes | None) -> dict[str, Any]:
    if not all(text.isascii() for text in [*labels.content.values(), *labels.metadata.values()]):
        raise OriginError(400, "InvalidArgument", "Azure keeps only ASCII in metadata and headers.")
    content: dict[str, Any] = {_SETTINGS[header]: text for header, text in labels.content.items()}
    metadata = {
        _NOT_IN_A_NAME.sub(lambda match: f"_x{ord(match[0]):02x}_", name): value
        for name, value in labels.metadata.items()
    }
    settings = ContentSettings(**content, content_md5=bytearray(md5) if md5 else None)
    return {"content_settings": settings, "metadata": metadata}


def pin_of(etag: str) -> str:
    return _PIN + '"' + etag.strip('"') + '"'


def etag_of(pin: str) -> str:
    return pin.removeprefix(_PIN)


def precondition(condition: str | None) -> dict[str, Any]:
    if condition is None:
        return {}
    if condition == ABSENT:
        return {"match_condition": MatchConditions.IfMissing}
    return {"etag": etag_of(condition), "match_condition": MatchConditions.IfNotModified}
