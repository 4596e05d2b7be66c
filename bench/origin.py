"""A stand-in for S3's reads, listings and uploads, cheap enough to share the load's core.

It runs as `python -m bench.origin PORT DELAY BANDWIDTH [shared] [tls=PORT:PEM]
[slow=SHARE:SECONDS]`, serves the objects of `bench.objects`, and reports what it has served at
/_/counters. With `slow`, that share of its answers about objects comes so much later.
"""

import asyncio
import base64
import json
import random
import re
import ssl
import sys
import time
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from functools import partial
from http import HTTPStatus
from typing import cast

import httptools
import uvloop
from zlib_ng import zlib_ng

from bench.listings import list_page
from bench.objects import Object

_RANGE = re.compile(r"bytes=(\d+)-(\d*)|bytes=-(\d+)")
_PACING_SECONDS = 0.005


@dataclass
class Counters:
    """Requests for objects and for pages of them, and the bytes of objects. No others count."""

    gets: int = 0
    heads: int = 0
    lists: int = 0
    body_bytes: int = 0
    part_bytes: int = 0  # of uploaded parts that had their checksum


@dataclass(frozen=True)
class Reply:
    status: int
    length: int
    body: Iterable[memoryview]
    headers: dict[str, str] = field(default_factory=dict)

    def head(self) -> bytes:
        lines = [f"HTTP/1.1 {self.status} {HTTPStatus(self.status).phrase}"]
        lines += [f"{name}: {value}" for name, value in self.headers.items()]
        return "\r\n".join([*lines, f"Content-Length: {self.length}", "", ""]).encode()


def document(text: str, status: int = 200) -> Reply:
    body = memoryview(text.encode())
    return Reply(status, len(body), [body])


def error(status: int, code: str) -> Reply:
    return document(f"<Error><Code>{code}</Code><Message>{code}</Message></Error>", status)


def read_object(item: Object, request: dict[str, str]) -> Reply:
    etag = item.etag
    if request.get("if-match", etag).strip('"') != etag.strip('"'):
        return error(412, "PreconditionFailed")
    headers = {
        "Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT",
        "ETag": etag,
        "x-amz-server-side-encryption": "AES256",
        "Accept-Ranges": "bytes",
        "Content-Type": "binary/octet-stream",
    }
    if match := _RANGE.fullmatch(request.get("range", "")):
        return read_range(item, match, headers)
    if request.get("x-amz-checksum-mode") == "ENABLED":
        headers |= {"x-amz-checksum-crc32": item.crc32, "x-amz-checksum-type": "FULL_OBJECT"}
    return Reply(200, item.size, item.pieces(0, item.size), headers)


def read_range(item: Object, match: re.Match[str], headers: dict[str, str]) -> Reply:
    first, last, suffix = match.groups()
    start = int(first) if first else max(item.size - int(suffix), 0)
    stop = min(int(last) + 1, item.size) if last else item.size
    if start >= stop:
        return error(416, "InvalidRange")
    extent = {"Content-Range": f"bytes {start}-{stop - 1}/{item.size}"}
    return Reply(206, stop - start, item.pieces(start, stop), headers | extent)


def upload_reply(method: str, query: str) -> Reply:
    """Parts are counted as they arrive, and not kept."""
    if method == "PUT":
        return Reply(200, 0, [], {"ETag": '"part"'})
    if "uploadId" in query:
        root, content = "CompleteMultipartUploadResult", "<ETag>whole</ETag>"
    else:
        root, content = "InitiateMultipartUploadResult", "<UploadId>1</UploadId>"
    return document(f"<{root}>{content}</{root}>")


@dataclass
class Link:
    """A limit of so many bytes a second, for one connection or for several. 0 means none."""

    bandwidth: int
    free_at: float = 0

    async def carry(self, length: int) -> None:
        # A late timer is made up for, but a stalled client earns no burst.
        start = max(self.free_at, time.monotonic() - _PACING_SECONDS)
        self.free_at = start + length / self.bandwidth
        await asyncio.sleep(self.free_at - time.monotonic())


@dataclass(frozen=True)
class Tail:
    """A `share` of the answers, picked at random, takes `seconds` longer."""

    share: float = 0
    seconds: float = 0

    def draw(self) -> float:
        return self.seconds if self.share and random.random() < self.share else 0


class Connection(asyncio.Protocol):
    """Answers one client's requests in turn."""

    def __init__(self, counters: Counters, delay: float, link: Link, tail: Tail) -> None:
        self._tail = tail
        self._counters = counters
        self._delay = delay
        self._link = link
        self._parser = httptools.HttpRequestParser(self)
        self._requests: asyncio.Queue[tuple[str, str, dict[str, str]]] = asyncio.Queue()
        self._writable = asyncio.Event()
        self._writable.set()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._task = asyncio.create_task(self._serve())

    def connection_lost(self, exc: Exception | None) -> None:
        self._task.cancel()

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    def data_received(self, data: bytes) -> None:
        self._parser.feed_data(data)

    def on_message_begin(self) -> None:
        self._target = ""
        self._headers: dict[str, str] = {}
        self._received = self._crc32 = 0

    def on_url(self, part: bytes) -> None:
        self._target += part.decode()

    def on_header(self, name: bytes, value: bytes) -> None:
        self._headers[name.decode().lower()] = value.decode()

    def on_headers_complete(self) -> None:
        if "expect" in self._headers:
            self._transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def on_body(self, piece: bytes) -> None:
        self._received += len(piece)
        self._crc32 = zlib_ng.crc32(piece, self._crc32)

    def on_message_complete(self) -> None:
        method = self._parser.get_method().decode()
        crc32 = base64.b64encode(self._crc32.to_bytes(4)).decode()
        if method == "PUT" and self._headers.get("x-amz-checksum-crc32") == crc32:
            self._counters.part_bytes += self._received
        self._requests.put_nowait((method, self._target, self._headers))

    async def _serve(self) -> None:
        while True:
            await self._answer(*await self._requests.get())

    async def _answer(self, method: str, target: str, headers: dict[str, str]) -> None:
        if not target.startswith("/"):  # the Run:ai streamer sends a whole URL
            target = "/" + target.split("/", 3)[-1]
        path, _, query = target.partition("?")
        item = Object.at(path) if method in ("GET", "HEAD") else None
        if item is None:
            reply = await self._listing(path, query) or self._other_reply(method, path, query)
            self._transport.writelines([reply.head(), *(reply.body if method != "HEAD" else ())])
            return
        self._counters.gets += method == "GET"
        self._counters.heads += method == "HEAD"
        if delay := self._delay + self._tail.draw():
            await asyncio.sleep(delay)
        reply = read_object(item, headers)
        self._transport.write(reply.head())
        if method == "GET":
            await (self._send_paced if self._link.bandwidth else self._send)(reply.body)

    async def _listing(self, path: str, query: str) -> Reply | None:
        due = time.monotonic() + self._delay  # writing the page is part of the delay
        if (page := list_page(path, query)) is None:
            return None
        self._counters.lists += 1
        await asyncio.sleep(due - time.monotonic())
        return document(page)

    def _other_reply(self, method: str, path: str, query: str) -> Reply:
        if path == "/_/counters":
            return document(json.dumps(asdict(self._counters)))
        if query.rstrip("=") == "versioning":
            return document("<VersioningConfiguration/>")
        if "upload" in query:
            return upload_reply(method, query)
        if "list-type" in query:
            return document("<ListBucketResult/>")
        if method == "PUT":
            return Reply(200, 0, [], {"ETag": '"discarded"'})
        if method == "DELETE":
            return Reply(204, 0, [])
        return error(501, "NotImplemented")

    async def _send(self, pieces: Iterable[memoryview]) -> None:
        for piece in pieces:
            await self._writable.wait()
            self._counters.body_bytes += len(piece)
            self._transport.write(piece)

    async def _send_paced(self, pieces: Iterable[memoryview]) -> None:
        step = max(int(self._link.bandwidth * _PACING_SECONDS), 1)
        self._link.free_at = max(self._link.free_at, time.monotonic())
        for piece in pieces:
            for offset in range(0, len(piece), step):
                part = piece[offset : offset + step]
                await self._link.carry(len(part))
                await self._send([part])


async def serve(
    port: int, delay: float, bandwidth: int, *, shared: bool, tail: Tail, tls: str = ""
) -> None:
    counters = Counters()
    common = Link(bandwidth) if shared else None
    listen = partial(
        asyncio.get_running_loop().create_server,
        lambda: Connection(counters, delay, common or Link(bandwidth), tail),
        "127.0.0.1",
        backlog=1024,
    )
    if tls:
        tls_port, _, certificate = tls.partition(":")
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(certificate)
        await listen(int(tls_port), ssl=context)
    server = await listen(port)
    await server.serve_forever()


if __name__ == "__main__":
    _, port, delay, bandwidth, *flags = sys.argv
    tls = next((flag.removeprefix("tls=") for flag in flags if flag.startswith("tls=")), "")
    slow = [flag.removeprefix("slow=").split(":") for flag in flags if flag.startswith("slow=")]
    tail = Tail(*map(float, slow[0])) if slow else Tail()
    uvloop.run(
        serve(int(port), float(delay), int(bandwidth), shared="shared" in flags, tail=tail, tls=tls)
    )
