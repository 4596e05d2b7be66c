"""The JSON API's documents. No I/O."""

import hashlib
from datetime import datetime
from typing import Any

from msgspec import Struct

from proxy.freshness import normalise
from proxy.freshness.attributes import Attributes
from proxy.origin.facade.cloud import ABSENT, Blob, Labels, Life

_PIN = "gs:"
_FIELDS_BY_HEADER = {
    "Cache-Control": "cacheControl",
    "Content-Disposition": "contentDisposition",
    "Content-Encoding": "contentEncoding",
    "Content-Language": "contentLanguage",
    "Content-Type": "contentType",
}


class Object(Struct, rename="camel"):
    name: str
    size: int
    generation: int
    updated: datetime
    md5_hash: str | None = None
    crc32c: str | None = None
    component_count: int = 1
    metadata: dict[str, str | None] | None = None
    cache_control: str | None = None
    content_disposition: str | None = None
    content_encoding: str | None = None
    content_language: str | None = None
    content_type: str | None = None
    kms_key_name: str | None = None
    time_created: datetime | None = None
    time_deleted: datetime | None = None

    def blob(self) -> Blob:
        stated = {
            header: getattr(self, header.lower().replace("-", "_")) for header in _FIELDS_BY_HEADER
        }
        content = {header: value for header, value in stated.items() if value}
        metadata = {name: text for name, text in (self.metadata or {}).items() if text is not None}
        md5 = normalise.md5(self.md5_hash)
        attributes = Attributes(
            self.size,
            version=str(self.generation),
            etag=md5 if md5 and not self.kms_key_name else self._opaque_etag(),
            xxhash=normalise.xxhash(metadata.get("ais-cksum-type"), metadata.get("ais-cksum-val")),
            md5=md5,
            crc32c=normalise.crc32c(self.crc32c),
        )
        etag, pin = f'"{attributes.etag}"', f"{_PIN}{self.generation}"
        life = Life(self.time_created or self.updated, not self.time_deleted, self.time_deleted)
        return Blob(self.name, attributes, etag, self.updated, pin, Labels(content, metadata), life)

    def _opaque_etag(self) -> str:
        """Shaped like S3's for a multipart upload, so that no client takes it for an MD5."""
        # Listings leave out the checksums of an object under a Cloud KMS key, and its ETag has to
        # be the same there as anywhere else.
        crc32c = None if self.kms_key_name else self.crc32c
        facts = f"{self.generation} {self.size} {crc32c}".encode()
        return f"{hashlib.blake2b(facts, digest_size=16).hexdigest()}-{self.component_count}"


class Objects(Struct, rename="camel"):
    kind: str  # required, so that no other document passes for an empty listing
    items: list[Object] = []
    prefixes: list[str] = []
    next_page_token: str = ""


class Versioning(Struct):
    enabled: bool = False


class Bucket(Struct, rename="camel"):
    name: str
    time_created: datetime
    versioning: Versioning | None = None


class Buckets(Struct, rename="camel"):
    items: list[Bucket] = []
    next_page_token: str = ""


class Cause(Struct):
    reason: str = ""


class Failure(Struct):
    message: str | None = None
    errors: list[Cause] = []


class Refusal(Struct):
    error: Failure


def fields_for(labels: Labels) -> dict[str, Any]:
    content = {_FIELDS_BY_HEADER[header]: value for header, value in labels.content.items()}
    return {**content, "metadata": dict(labels.metadata)}


def precondition(condition: str | None) -> dict[str, str]:
    if condition is None:
        return {}
    return {"ifGenerationMatch": "0" if condition == ABSENT else condition.removeprefix(_PIN)}
