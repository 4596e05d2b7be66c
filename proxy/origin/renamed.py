"""One bucket of an origin, under the name that clients know it by.

Every bucket is reached through this, even under its own name, since the source of a copy is a
client's name too.
"""

import re
from collections.abc import AsyncIterable, AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import replace
from urllib.parse import quote, unquote
from xml.sax.saxutils import escape

from proxy.errors import RequestError
from proxy.origin.forwarding import ForwardingOrigin
from proxy.origin.protocol import (
    Answer,
    Call,
    Chunk,
    Download,
    Headers,
    ListingPage,
    ObjectInfo,
    ObjectRef,
    PageQuery,
    Pages,
    Pending,
)
from proxy.origin.ranges import ByteRange
from proxy.origin.registry import Place

_COPY_SOURCES = ("x-amz-copy-source", "x-goog-copy-source")
_BUCKET_AND_REST = re.compile(r"(?:/|%2f)?(.*?)((?:/|%2f).*|)", re.IGNORECASE | re.DOTALL)
# The documents that name their bucket: listings, and the start and the end of an upload.
_NAMING_ELEMENT = rb"<(Name|Bucket|BucketName)>%b</\1>"
_LONGEST_ELEMENT = 512


class RenamedOrigin(ForwardingOrigin):
    """`locate` says where any other of the clients' names leads."""

    def __init__(self, name: str, place: Place, locate: Callable[[str], Place]) -> None:
        super().__init__(place.origin)
        self._name = name
        self._bucket = place.bucket
        self._locate = locate

    def source(self, bucket: str) -> str:
        return self._origin.source(self._bucket)

    def head(self, ref: ObjectRef, *, fresh: bool = False) -> Pending[ObjectInfo]:
        return self._origin.head(self._renamed(ref), fresh=fresh)

    def get(
        self,
        ref: ObjectRef,
        byte_range: ByteRange | None = None,
        *,
        pin: str | None = None,
        fresh: bool = False,
    ) -> Pending[Download]:
        return self._origin.get(self._renamed(ref), byte_range, pin=pin, fresh=fresh)

    def list(
        self, bucket: str, prefix: str, *, start_after: str = "", fresh: bool = False
    ) -> Pages:
        return self._origin.list(self._bucket, prefix, start_after=start_after, fresh=fresh)

    async def list_page(self, bucket: str, query: PageQuery) -> ListingPage:
        return await self._origin.list_page(self._bucket, query)

    async def keeps_versions(self, bucket: str) -> bool | None:
        return await self._origin.keeps_versions(self._bucket)

    @asynccontextmanager
    async def relay(self, call: Call) -> AsyncIterator[Answer]:
        query, headers = self._with_sources(call.query), self._with_sources(call.headers)
        call = replace(call, bucket=self._bucket, query=query, headers=headers)
        async with self._origin.relay(call) as answer:
            if self._name != self._bucket and _is_document(call, answer):
                kept = [pair for pair in answer.headers if pair[0].lower() != "content-length"]
                yield replace(answer, headers=kept, body=self._with_our_name(answer.body))
            else:
                yield answer

    async def close(self) -> None:
        """The origin is shared, and the registry's to close."""

    def _renamed(self, ref: ObjectRef) -> ObjectRef:
        return ref if ref.bucket == self._bucket else ref._replace(bucket=self._bucket)

    def _with_sources(self, fields: Headers) -> Headers:
        if self._name != self._bucket and "x-amz-rename-source" in (n.lower() for n, _ in fields):
            raise RequestError(501, "NotImplemented", "Rename under the bucket's own name.")
        return [
            (name, self._copy_source(value) if name.lower() in _COPY_SOURCES else value)
            for name, value in fields
        ]

    def _copy_source(self, value: str) -> str:
        match = _BUCKET_AND_REST.fullmatch(value.strip())
        assert match is not None
        name = unquote(match[1])
        place = self._locate(name)
        if place.origin is not self._origin:
            message = "The source of this copy is at another origin. Use `warmget cp`."
            raise RequestError(501, "NotImplemented", message)
        return value if place.bucket == name else f"/{quote(place.bucket)}{match[2]}"

    async def _with_our_name(self, body: AsyncIterable[Chunk]) -> AsyncIterator[Chunk]:
        element = re.compile(_NAMING_ELEMENT % re.escape(self._bucket.encode()))
        ours = rb"<\1>%b</\1>" % escape(self._name).encode()
        held = b""
        async for chunk in body:
            held += chunk
            if not held.strip():  # keeps a slow completion's connection alive
                yield held
                held = b""
                continue
            # Cut where no naming element can be under way, so that each is seen once, and whole.
            cut = max(len(held) - _LONGEST_ELEMENT, 0)
            for match in element.finditer(held):
                cut = match.start() if match.start() < cut < match.end() else cut
            if cut:
                yield element.sub(ours, held[:cut])
                held = held[cut:]
        yield element.sub(ours, held)


def _is_document(call: Call, answer: Answer) -> bool:
    """Whether the body is the API's own XML. An object's bytes must never be touched."""
    if call.method == "HEAD" or answer.status in (204, 304):
        return False
    selectors = {name for name, _ in call.query}
    if answer.status >= 400 or not call.key:
        return call.method == "GET" or answer.status >= 400
    if call.method == "POST":
        return "select" not in selectors and bool(selectors & {"uploads", "uploadId"})
    # A lax origin answers an upload's listing with the object if the id is empty.
    return call.method == "GET" and bool(dict(call.query).get("uploadId"))
