"""Two clients that list a folder of the stand-in origin. Each yields its pages' counts of keys."""

import http.client
import re
from collections.abc import Callable, Iterator
from contextlib import closing
from urllib.parse import urlencode

from bench import boto_requests
from bench.checks import BenchError
from bench.processes import Server

Lister = Callable[[Server, str, str], Iterator[int]]

_KEY_COUNT = re.compile(rb"<KeyCount>(\d+)<")
_TOKEN = re.compile(rb"<NextContinuationToken>([^<]+)<")


def with_boto3(server: Server, bucket: str, prefix: str) -> Iterator[int]:
    """The client is made at once, so that timing the pages leaves it out."""
    paginator = boto_requests.client(server.url).get_paginator("list_objects_v2")
    return (len(page["Contents"]) for page in paginator.paginate(Bucket=bucket, Prefix=prefix))


def lean(server: Server, bucket: str, prefix: str) -> Iterator[int]:
    """Reads each page to its end but parses no key, so its own work hides none of the server's."""
    query = {"list-type": "2", "prefix": prefix, "encoding-type": "url"}
    with closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=30)) as connection:
        while True:
            connection.request("GET", f"/{bucket}?{urlencode(query)}")
            page = connection.getresponse().read()
            count = _KEY_COUNT.search(page)
            if count is None or not page.endswith(b"</ListBucketResult>"):
                raise BenchError(f"{server.name} sent no whole page of {prefix}: {page[-300:]!r}")
            yield int(count[1])
            if (token := _TOKEN.search(page)) is None:
                return
            query["continuation-token"] = token[1].decode()
