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
from proxy.server.connection import Handler
from proxy.server.object_read import parse_read
from proxy.server.reads import finish_head, send_body
from proxy.server.reply import needs_bytes, plan
from proxy.server.responses import Written
from proxy.server.target import Target
from proxy.store.description import Description, header_lines

# Not Content-Encoding, which would make the SDK unpack an object that was stored compressed.
_KEPT_HEADERS = ("etag", "last-modified", "content-type")
_USER_METADATA = "x-amz-meta-"


async def read_object(cache: Cache, call: AisCall) -> web.StreamResponse:
    call.accept("props", *QUERY_NAMES)
    latest = {name: value for name, value in call.query.items() if name in QUERY_NAMES}
    target = Target(call.bucket, call.key, latest, latest=False)
    read = parse_read(call.request.method, target, call.headers)
    if read is None:
        raise unsupported("If-Range in AIStore's API")
    ref, byte_range, options = read
    wire = cast(Handler, call.request.protocol).wire
    if options.has_body:
        wanted = partial(needs_bytes, options)
        with await cache.get(ref, byte_range, latest=options.latest, wanted=wanted) as found:
            description = _translate(found.description, present=_is_cached(cache, ref))
            head, span = plan(options, byte_range, description, found.outcome)
            cache.buckets.traffic.served(ref.bucket, found.outcome, span.length)
            head = finish_head(head + call.connection, span.length, found.outcome)
            await send_body(wire, head, found, span)
    else:
        description, outcome = await cache.head(ref, latest=options.latest)
        description = _translate(description, present=_is_cached(cache, ref))
        head, _ = plan(options, None, description, outcome)
        cache.buckets.traffic.served(ref.bucket, outcome, 0)
        await wire.send_bytes(finish_head(head + call.connection, 0, outcome))
    return Written(keep_alive=call.request.keep_alive)


def checksum_of(attributes: Attributes) -> tuple[str, str]:
    """The type and the value of a checksum of the whole object."""
    if attributes.md5:
        return "md5", attributes.md5
    if attributes.crc32c and "-" not in attributes.crc32c:
        return "crc32c", attributes.crc32c
    return "none", ""


def _is_cached(cache: Cache, ref: ObjectRef) -> bool:
    entry = cache.store.catalog.lookup(ref, in_passing=True)
    return entry is not None and entry.stored == entry.size


def _translate(description: Description, *, present: bool) -> Description:
    attributes = description.facts.attributes
    kind, checksum = checksum_of(attributes)
    headers = [
        ("Ais-Checksum-Type", kind),
        ("Ais-Checksum-Value", checksum),
        ("Ais-Version", attributes.version or ""),
        ("Ais-Present", "true" if present else "false"),
        ("Ais-Custom-Md", f"ETag={attributes.etag}" if attributes.etag else ""),
    ]
    for name, value in description.headers:
        if name.lower() in _KEPT_HEADERS:
            headers.append((name, value))
        elif name.lower().startswith(_USER_METADATA):
            headers.append(("Ais-Custom-Md", f"{name[len(_USER_METADATA) :].lower()}={value}"))
    lines = header_lines([header for header in headers if header[1]])
    return Description(description.size, lines, b"", b"", description.encoded_facts)
