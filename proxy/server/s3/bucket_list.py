"""ListBuckets for a client that may use only some of them."""

from collections.abc import Set
from xml.etree import ElementTree

from aiohttp import web

from proxy.errors import OriginError
from proxy.origin.protocol import Call, Origin
from proxy.server.http.target import Target

_PARAMETERS = ("prefix", "max-buckets", "continuation-token", "bucket-region")


async def list_allowed_buckets(origin: Origin, target: Target, allowed: Set[str]) -> web.Response:
    query = [(name, value) for name, value in target.query.items() if name in _PARAMETERS]
    async with origin.relay(Call("GET", "", "", query, [])) as answer:
        body = b"".join([bytes(chunk) async for chunk in answer.body])
    if answer.status == 200:
        body = _keep_only(allowed, body)
    return web.Response(status=answer.status, body=body, content_type="application/xml")


def _keep_only(allowed: Set[str], document: bytes) -> bytes:
    try:
        root = ElementTree.fromstring(document)
    except ElementTree.ParseError:
        raise OriginError(502, "BadGateway", "The origin's list of buckets is not XML.") from None
    for buckets in root.findall("{*}Buckets"):
        buckets[:] = [each for each in buckets if each.findtext("{*}Name") in allowed]
    # Clients look for bare names, and ElementTree would give each a prefix.
    if root.tag.startswith("{"):
        root.set("xmlns", root.tag[1:].partition("}")[0])
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True))
