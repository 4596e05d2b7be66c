"""Reads a page of ListObjectsV2 or of ListObjectVersions for an inventory. No I/O."""

import re
from datetime import UTC, datetime
from itertools import compress, repeat
from xml.etree.ElementTree import Element

import msgspec

from proxy.freshness import normalise
from proxy.freshness.attributes import Attributes
from proxy.origin.protocol import Listed, ListingPage, PageQuery, Revision
from proxy.origin.s3.columns import OBJECT_FIELDS, plain_field, usual_columns, usual_text
from proxy.origin.s3.elements import XML_ERRORS, ElementReader
from proxy.origin.s3.page import bad_listing, decode_key, listed_in

_OBJECTS_ROOTS = ("ListBucketResult",)
_VERSIONS_ROOTS = ("ListVersionsResult", "ListObjectVersionsResult")
_VERSION_FIELDS = (
    *OBJECT_FIELDS,
    plain_field("VersionId"),
    re.compile("<IsLatest>(true|false)</IsLatest>"),
)
_DELETE_MARKER = re.compile("<DeleteMarker>.*?</DeleteMarker>", re.DOTALL)


async def parse_page(body: bytes, query: PageQuery, sent_at: int) -> ListingPage:
    parser = _Parser(query, sent_at)
    reader = ElementReader(parser.take)
    try:
        await reader.feed(parser.take_usual_rows(body))
        reader.finish()
    except XML_ERRORS as error:
        raise bad_listing(f"is malformed ({error})") from None
    return parser.finish()


def markers_in(token: str) -> tuple[str, str]:
    """The key and the version id that a listing of versions goes on from."""
    return msgspec.json.decode(token, type=tuple[str, str])


class _Parser:
    def __init__(self, query: PageQuery, sent_at: int) -> None:
        self._has_versions = query.versions or query.history
        self._wants_history = query.history
        self._is_shallow = query.is_shallow
        self._roots = _VERSIONS_ROOTS if self._has_versions else _OBJECTS_ROOTS
        self._row = "Version" if self._has_versions else "Contents"
        self._sent_at = sent_at
        self._fields: dict[str, str] = {}
        # These two hold keys as they were sent, since a page may say last that they are encoded.
        self._objects: list[Listed] = []
        self._revisions: list[Revision] = []
        self._keys: list[str] = []

    def take_usual_rows(self, body: bytes) -> bytes:
        """Read the rows by columns if they allow it. Returns what is left for the XML parser."""
        text = None if self._wants_history else usual_text(body, self._roots[0])
        if not text:
            return body
        markers = _DELETE_MARKER.findall(text) if self._has_versions else []
        text = _DELETE_MARKER.sub("", text) if markers else text
        start, end = text.find(f"<{self._row}>"), text.rfind(f"</{self._row}>")
        if start < 0 or end < 0:
            return body
        end += len(f"</{self._row}>")
        rows, fields = text[start:end], _VERSION_FIELDS if self._has_versions else OBJECT_FIELDS
        columns = usual_columns(rows, self._row, fields)
        if not columns or "" in columns[0] or "<CommonPrefixes>" in rows:
            return body
        self._keys += columns[0]
        versions: list[str | None] = [None] * len(columns[0])
        if self._has_versions:
            is_latest = [flag == "true" for flag in columns[5]]
            columns = [list(compress(column, is_latest)) for column in columns[:5]]
            versions = list(map(normalise.version, columns[4]))
        keys, sizes, etags, times = columns[:4]
        attributes = map(Attributes, map(int, sizes), versions, etags)
        self._objects += map(Listed, keys, attributes, times, repeat(self._sent_at), etags)
        return "".join([text[:start], *markers[-1:], text[end:]]).encode()

    def take(self, root: str, children: list[Element]) -> None:
        kind = root.rpartition("}")[2]
        if kind not in self._roots:
            raise bad_listing("is some other kind of document")
        namespace = root.removesuffix(kind)
        for child in children:
            name = child.tag.removeprefix(namespace)
            if name == "CommonPrefixes":
                if not self._is_shallow:
                    raise bad_listing("hides keys behind a common prefix")
                self._keys.append(child.findtext(namespace + "Prefix", ""))
            elif name in (self._row, "DeleteMarker"):
                self._take_row(child, namespace, is_delete_marker=name == "DeleteMarker")
            else:
                self._fields[name] = child.text or ""

    def finish(self) -> ListingPage:
        keys, objects, revisions = self._keys, self._objects, self._revisions
        is_encoded = self._fields.get("EncodingType") == "url"
        if is_encoded and ("%" in (joined := "".join(keys)) or "+" in joined):
            keys = list(map(decode_key, keys))
            objects = list(map(_decoded, objects))
            revisions = [each._replace(listed=_decoded(each.listed)) for each in revisions]
        token = self._token(is_encoded=is_encoded)
        return ListingPage(objects, revisions, max(keys, default=""), token, is_seekable=True)

    def _take_row(self, row: Element, namespace: str, *, is_delete_marker: bool) -> None:
        if is_delete_marker:
            key, modified = (row.findtext(namespace + it, "") for it in ("Key", "LastModified"))
            version = normalise.version(row.findtext(namespace + "VersionId"))
            listed = Listed(key, Attributes(0, version), modified, self._sent_at)
        else:
            listed = listed_in(row, namespace, self._sent_at)
        self._keys.append(listed.key)
        is_latest = not self._has_versions or _is_latest(row, namespace)
        if self._wants_history:
            self._revisions.append(Revision(listed, _time(listed), is_latest, is_delete_marker))
        elif is_latest and not is_delete_marker:
            self._objects.append(listed)

    def _token(self, *, is_encoded: bool) -> str:
        truncated = self._fields.get("IsTruncated", "").strip().lower()
        if truncated not in ("true", "false"):
            raise bad_listing("does not say whether it is complete")
        if truncated == "false":
            return ""
        place = self._fields.get("NextKeyMarker" if self._has_versions else "NextContinuationToken")
        if not place:
            raise bad_listing("is truncated, and does not say how to go on")
        if not self._has_versions:
            return place
        key = decode_key(place) if is_encoded else place
        return msgspec.json.encode([key, self._fields.get("NextVersionIdMarker", "")]).decode()


def _is_latest(row: Element, namespace: str) -> bool:
    flag = row.findtext(namespace + "IsLatest", "").strip().lower()
    if flag not in ("true", "false"):
        raise bad_listing("does not say which version is current")
    return flag == "true"


def _time(listed: Listed) -> datetime:
    try:
        moment = datetime.fromisoformat(listed.last_modified)
    except ValueError:
        raise bad_listing(f"does not say when a version of {listed.key!r} was made") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def _decoded(listed: Listed) -> Listed:
    return Listed(decode_key(listed.key), *listed[1:])
