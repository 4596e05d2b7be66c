"""What S3's answers to a client say of objects' current versions. No I/O.

Unlike our own listings, these come in whatever form the client asked for.
"""

import re
from itertools import repeat
from urllib.parse import unquote_plus
from xml.etree.ElementTree import Element

import msgspec

from proxy.freshness import normalise
from proxy.freshness.observation import Observation
from proxy.origin.protocol import Headers
from proxy.origin.s3.columns import OBJECT_FIELDS, usual_columns, usual_text

_LISTINGS = ("ListBucketResult", "ListVersionsResult", "ListObjectVersionsResult")
_ATTRIBUTES = ("GetObjectAttributesResponse", "GetObjectAttributesOutput")
_TOTAL_SIZE = re.compile(r"/([0-9]{1,19})$")


def observe_usual_page(page: bytes) -> list[Observation] | None:
    """A page of ListObjects with nothing unusual in it; None for any other document.

    The client waits for this, and an XML parser takes six times as long over the same page.
    """
    text = usual_text(page, "ListBucketResult")
    if not text or not (columns := usual_columns(text, "Contents", OBJECT_FIELDS)):
        return None
    keys, sizes, etags, times = columns
    if "<EncodingType>url<" in text:
        keys = list(map(_decoded, keys))
    return list(map(Observation, keys, map(int, sizes), etags, repeat(None), times))


def observe_headers(key: str, headers: Headers) -> Observation | None:
    """From an answer about one object. Its Content-Length may be a part's, and is not used."""
    fields = {name.lower(): value for name, value in headers}
    if not (etag := normalise.etag(fields.get("etag"))):
        return None
    total = _TOTAL_SIZE.search(fields.get("content-range", ""))
    size = int(total[1]) if total else None
    return Observation(key, size, etag, last_modified=fields.get("last-modified", ""))


class DocumentObserver:
    """Reads a listing, or GetObjectAttributes' answer about `key`, from an `ElementReader`."""

    def __init__(self, key: str) -> None:
        self._key = key
        self._root = ""
        self._listed: list[Observation] = []
        self._fields: dict[str, str] = {}

    def take(self, root: str, children: list[Element]) -> None:
        self._root = root.rpartition("}")[2]
        namespace = root.removesuffix(self._root)
        contents, version, is_latest, key, size, etag, version_id, modified = (
            namespace + name
            for name in (
                *("Contents", "Version", "IsLatest", "Key"),
                *("Size", "ETag", "VersionId", "LastModified"),
            )
        )
        for child in children:
            text = child.findtext
            if child.tag == contents:
                named = None
            elif child.tag == version and text(is_latest, "").strip().lower() == "true":
                named = normalise.version(text(version_id))
            else:
                self._fields[child.tag.removeprefix(namespace)] = child.text or ""
                continue
            facts = _size(text(size)), normalise.etag(text(etag)), named, text(modified, "")
            self._listed.append(Observation(text(key, ""), *facts))

    def observations(self) -> list[Observation]:
        """What it has read so far."""
        fields = self._fields
        if self._key:
            size, etag = _size(fields.get("ObjectSize")), normalise.etag(fields.get("ETag"))
            return [Observation(self._key, size, etag)]
        if fields.get("EncodingType") != "url":  # a page may say so only at its end
            return self._listed
        return [msgspec.structs.replace(each, key=_decoded(each.key)) for each in self._listed]

    @property
    def is_known_kind(self) -> bool:
        return self._root in (_ATTRIBUTES if self._key else _LISTINGS)


def _size(text: str | None) -> int | None:
    text = (text or "").strip()
    return int(text) if text.isdecimal() and len(text) < 20 else None


def _decoded(key: str) -> str:
    return unquote_plus(key) if "%" in key or "+" in key else key
