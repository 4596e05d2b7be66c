"""The objects under a prefix, by S3's own listing, which needs no admin key."""

from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple
from urllib.parse import unquote_plus
from xml.etree import ElementTree

from proxy.cli.errors import CommandError
from proxy.cli.server import Connection, Request, Server, read_chunks
from proxy.cli.urls import Location


class Listed(NamedTuple):
    key: str
    size: int


def list_objects(server: Server, under: Location) -> Iterator[Listed]:
    query = {"list-type": "2", "encoding-type": "url", "prefix": under.key}
    with closing(Connection(server)) as connection:
        while True:
            with connection.exchange(Request("GET", f"/{under.bucket}", query)) as response:
                objects, token = _parse_page(b"".join(read_chunks(response)))
            yield from objects
            if not token:
                return
            query["continuation-token"] = token


def _parse_page(content: bytes) -> tuple[list[Listed], str | None]:
    try:
        page = ElementTree.fromstring(content)
        token = page.findtext("{*}NextContinuationToken")
        if not page.tag.endswith("ListBucketResult"):
            raise ValueError("it is another kind of document")
        if page.findtext("{*}IsTruncated") == "true" and not token:
            raise ValueError("it stops short, with no way to go on")
        decode = unquote_plus if page.findtext("{*}EncodingType") == "url" else str
        return [
            Listed(decode(each.findtext("{*}Key", "")), int(each.findtext("{*}Size", "")))
            for each in page.iterfind("{*}Contents")
        ], token
    except (ValueError, ElementTree.ParseError) as error:
        raise CommandError(f"cannot read the listing: {error}") from None
