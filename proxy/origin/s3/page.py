"""One page of a listing that we asked for ourselves, and so can hold to strict rules."""

from collections.abc import AsyncIterable
from typing import NamedTuple
from urllib.parse import unquote_plus
from xml.etree.ElementTree import Element

from proxy.errors import OriginError
from proxy.freshness import normalise
from proxy.freshness.attributes import Attributes
from proxy.origin.protocol import Chunk, Listed
from proxy.origin.s3.elements import XML_ERRORS, ElementReader
from proxy.origin.s3.reply import bad_gateway

# A thousand of the longest keys, every byte of them escaped, take under 4 MiB.
MAX_PAGE_BYTES = 32 * 2**20


class Page(NamedTuple):
    objects: list[Listed]  # with their keys as sent
    is_encoded: bool
    token: str | None  # None on the last page


def bad_listing(fault: str) -> OriginError:
    return bad_gateway(f"The origin's listing {fault}.")


async def read_page(body: AsyncIterable[Chunk], sent_at: int) -> Page:
    parser = _PageParser(sent_at)
    reader = ElementReader(parser.take)
    length = 0
    try:
        async for chunk in body:
            length += len(chunk)
            if length > MAX_PAGE_BYTES:
                raise bad_listing("has a page that is far too long")
            await reader.feed(chunk)
        reader.finish()
    except XML_ERRORS as error:
        raise bad_listing(f"is malformed ({error})") from None
    return parser.finish()


class _PageParser:
    def __init__(self, sent_at: int) -> None:
        self._sent_at = sent_at
        self._objects: list[Listed] = []
        self._fields: dict[str, str] = {}

    def finish(self) -> Page:
        truncated = self._fields.get("IsTruncated", "").strip().lower()
        token = self._fields.get("NextContinuationToken") or None
        if truncated not in ("true", "false"):
            raise bad_listing("does not say whether it is complete")
        if truncated == "true" and token is None:
            raise bad_listing("is truncated, and does not say how to go on")
        is_encoded = self._fields.get("EncodingType") == "url"
        return Page(self._objects, is_encoded, token if truncated == "true" else None)

    def take(self, root: str, children: list[Element]) -> None:
        namespace = root.removesuffix("ListBucketResult")
        if namespace == root:
            raise bad_listing("is some other kind of document")
        for child in children:
            name = child.tag.removeprefix(namespace)
            if name == "Contents":
                self._objects.append(listed_in(child, namespace, self._sent_at))
            elif name == "CommonPrefixes":
                raise bad_listing("hides keys behind a common prefix")
            else:
                self._fields[name] = child.text or ""


def listed_in(contents: Element, namespace: str, sent_at: int) -> Listed:
    key, size = contents.findtext(namespace + "Key"), contents.findtext(namespace + "Size")
    if not key or not size or not size.isdecimal():
        raise bad_listing("has an object without a key or a size")
    etag = contents.findtext(namespace + "ETag", "")
    version = normalise.version(contents.findtext(namespace + "VersionId"))
    attributes = Attributes(int(size), version, normalise.etag(etag))
    modified = contents.findtext(namespace + "LastModified", "")
    return Listed(key, attributes, modified, sent_at, etag.strip().replace('"', ""))


def decode_key(key: str) -> str:
    try:
        return unquote_plus(key, errors="strict")
    except UnicodeError:
        raise bad_listing(f"has a key that is not UTF-8: {key!r}") from None
