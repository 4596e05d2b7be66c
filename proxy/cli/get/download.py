"""One object, from the server to its destination."""

from collections.abc import Callable
from dataclasses import dataclass
from http.client import HTTPResponse
from typing import TYPE_CHECKING, NamedTuple

from proxy.cli.errors import CommandError
from proxy.cli.get.destinations import Destination
from proxy.cli.server import Connection, Request, read_chunks
from proxy.cli.urls import Location

if TYPE_CHECKING:
    from proxy.cli.get.checksums import Audit


@dataclass(frozen=True)
class Wishes:
    span: range | None
    latest: bool
    checksum: bool


class Receipt(NamedTuple):
    size: int
    outcome: str  # the server's X-Cache
    verified: list[str]
    doubt: str


def download(
    connection: Connection,
    source: Location,
    destination: Destination,
    wishes: Wishes,
    advance: Callable[[int, int | None], None],
) -> Receipt:
    """`advance` is told the size of each piece as it is written, and that of the whole."""
    with connection.exchange(_request(source, wishes)) as response:
        outcome = response.getheader("X-Cache")
        if not outcome:
            raise connection.stranger(response.status)
        audit = _audit(response) if wishes.checksum else None
        size, total = 0, response.length
        try:
            with destination.open() as file:
                for chunk in read_chunks(response):
                    file.write(chunk)
                    if audit:
                        audit.update(chunk)
                    size += len(chunk)
                    advance(len(chunk), total)
                verified = audit.confirmed() if audit else []
        except BrokenPipeError:
            raise  # the reader closed the pipe, which needs no message
        except OSError as error:
            raise CommandError(f"cannot write {destination}: {error.strerror}") from None
    return Receipt(size, outcome, verified, audit.doubt() if audit else "")


def _request(source: Location, wishes: Wishes) -> Request:
    headers = {}
    if wishes.span:
        headers["Range"] = f"bytes={wishes.span.start}-{wishes.span.stop - 1}"
    if wishes.checksum:
        headers["x-amz-checksum-mode"] = "ENABLED"
    query = {"latest": "true"} if wishes.latest else {}
    return Request("GET", f"/{source.bucket}/{source.key}", query, headers)


def _audit(response: HTTPResponse) -> "Audit":
    from proxy.cli.get.checksums import Audit

    return Audit(response.getheaders(), response.length or 0)
