"""A GET or HEAD of an object: S3's own path to the wire, under AIStore's headers."""

from functools import partial
from typing import cast

from aiohttp import web

from proxy.cache.cache import Cache
from proxy.freshness.attributes import Attributes
from proxy.freshness.latest import QUERY_NAMES
from proxy.origin.protocol import ObjectRef
from proxy.server.ais.call import AisCall
from proxy.server.ais.errors import unsupported
from proxy.server.http.handler import Handler
from proxy.server.http.responses import Written
from proxy.server.http.target import Target
from proxy.server.s3 import selection
from proxy.server.s3.object_read import parse_read
from proxy.server.s3.reads import send_read
from proxy.store.model.description import Description, header_lines

# Not Content-Encoding, which would make the SDK unpack an object that was stored compressed.
_KEPT_HEADERS = ("etag", "last-modified", "content-type")
_READ_PARAMETERS = (*QUERY_NAMES, *selection.PARAMETERS)
_USER_METADATA = "x-amz-meta-"


async def read_object(cache: Cache, call: AisCall) -> web.StreamResponse:
    call.accept("props", *_READ_PARAMETERS)
    query = {name: value for name, value in call.query.items() if name in _READ_PARAMETERS}
    target = Target(call.bucket, call.key, query, latest=False, snapshot=call.snapshot)
    read = parse_read(call.request.method, target, call.headers)
    if read is None:
        raise unsupported("If-Range in AIStore's API")
    if not read.options.has_body:
        read = read._replace(byte_range=None)  # a HEAD describes the whole object
    wire = cast(Handler, call.request.protocol).wire
    await send_read(cache, wire, read, call.connection, partial(_translate, cache, read.ref))
    return Written(keep_alive=call.request.keep_alive)


def checksum_of(attributes: Attributes) -> tuple[str, str]:
    """The type and the value of a checksum of the whole object."""
    if attributes.md5:
        return "md5", attributes.md5
    if attributes.crc32c and "-" not in attributes.crc32c:
        return "crc32c", attributes.crc32c
    return "none", ""


def is_cached(cache: Cache, ref: ObjectRef) -> bool:
    entry = cache.store.catalog.lookup(ref, in_passing=True)
    return entry is not None and entry.stored == entry.size


def _translate(cache: Cache, ref: ObjectRef, description: Description) -> Description:
    attributes = description.facts.attributes
    kind, checksum = checksum_of(attributes)
    headers = [
        ("Ais-Checksum-Type", kind),
        ("Ais-Checksum-Value", checksum),
        ("Ais-Version", attributes.version or ""),
        ("Ais-Present", "true" if is_cached(cache, ref) else "false"),
        ("Ais-Custom-Md", f"ETag={attributes.etag}" if attributes.etag else ""),
    ]
    for name, value in description.headers:
        if name.lower() in _KEPT_HEADERS:
            headers.append((name, value))
        elif name.lower().startswith(_USER_METADATA):
            headers.append(("Ais-Custom-Md", f"{name[len(_USER_METADATA) :].lower()}={value}"))
    lines = header_lines([header for header in headers if header[1]])
    return Description(description.size, lines, b"", b"", description.encoded_facts)
