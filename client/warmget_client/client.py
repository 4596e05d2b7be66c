"""A server's address and key, and reading from it."""

import functools
import json
import os
import re
from collections.abc import Iterable, Iterator
from urllib.parse import quote, unquote_plus, urlencode, urlsplit
from xml.etree import ElementTree

from warmget_client import tar
from warmget_client.errors import MissingObjectError, ShortBatchError, UnavailableError
from warmget_client.signing import Key
from warmget_client.transport import Transport, retrying
from warmget_client.urls import PROVIDERS, Location, parse_object, parse_prefix, refuse_single

_DEFAULT_ENDPOINT = "http://127.0.0.1:8080"
_ENDPOINT_PATH = re.compile(r"(?:/_/snapshot/([^/]+))?/?")
# A longer list goes in several requests, each within the server's limits.
_MOST_ENTRIES, _MOST_BYTES = 4096, 2**20 - 2**10
_MISSING = b"__404__/"


class Client:
    """Threads and forked processes may share one, and it can be pickled.

    The endpoint, the keys and `ca_file` default to the variables that the `warmget` command reads.
    `timeout` bounds one silence of the server. A server that is away, as during a restart, is
    tried again for `retry_for` seconds.
    """

    def __init__(
        self,
        endpoint: str | None = None,
        *,
        snapshot: str | None = None,
        access_key: str | None = None,
        secret_key: str | None = None,
        ca_file: str | None = None,
        timeout: float = 120,
        retry_for: float = 120,
    ) -> None:
        url, in_endpoint = _split(endpoint or os.getenv("WARMGET_ENDPOINT") or _DEFAULT_ENDPOINT)
        if snapshot and in_endpoint and snapshot != in_endpoint:
            raise ValueError(f"The endpoint names the snapshot {in_endpoint!r}, not {snapshot!r}.")
        if snapshot == "":
            raise ValueError("The snapshot's name is empty. To read without one, give None.")
        self.snapshot = snapshot or in_endpoint
        self.retry_for = retry_for
        ca_file = ca_file or os.getenv("WARMGET_CA_FILE") or None
        self.transport = Transport(url, _key(access_key, secret_key), ca_file, timeout)
        self._root = f"/_/snapshot/{quote(self.snapshot, safe='')}" if self.snapshot else ""

    def get_many(self, urls: Iterable[str]) -> list[bytes]:
        """The bytes of each object, in order. It returns all of them, or raises `WarmgetError`."""
        refuse_single(urls)
        wanted = [parse_object(url) for url in urls]
        bodies: list[bytes] = []

        def read_the_rest() -> None:
            while len(bodies) < len(wanted):
                self._read_batch(wanted[len(bodies) : len(bodies) + _MOST_ENTRIES], bodies)

        try:
            retrying(read_the_rest, self.retry_for, bodies.__len__)
        except UnavailableError as error:
            if not bodies:
                raise
            if len(bodies) < len(wanted):
                got = f"{len(bodies)} of {len(wanted)} objects, before {wanted[len(bodies)]}"
                raise ShortBatchError(f"The batch broke off after {got}: {error}") from error
        return bodies

    def list_urls(self, prefix: str) -> list[str]:
        """The URLs that start with `prefix`, in order, less the empty objects that mark folders."""
        place = parse_prefix(prefix)
        return [str(place._replace(key=key)) for key in self._keys(place)]

    def bucket_name(self, scheme: str, bucket: str) -> str:
        """What the server calls a provider's bucket. One attempt."""
        target = f"/_/api/names/{scheme}/{quote(bucket, safe='')}"
        return str(self.transport.call("GET", target)["bucket"])

    def close(self) -> None:
        """Close the idle connections. The client can still be used."""
        self.transport.close()

    def _read_batch(self, wanted: list[Location], bodies: list[bytes]) -> None:
        """Append the first objects of `wanted`, as many as one request can name."""
        while len(request := _batch_request(wanted)) > _MOST_BYTES and len(wanted) > 1:
            wanted = wanted[: len(wanted) // 2]
        target = f"{self._root}/v1/ml/moss"
        with self.transport.request("GET", target, request, bearer=True) as response:
            members = tar.members(response.read)
            for count, location in enumerate(wanted):
                if (member := next(members, None)) is None:
                    got = f"{count} of {len(wanted)} objects, before {location}"
                    raise ShortBatchError(f"The batch ended after {got}.")
                name, body = member
                expected = f"{location.bucket}/{location.key}".encode()
                if name == _MISSING + expected:
                    raise MissingObjectError(f"{location} does not exist.")
                if name != expected:
                    raise ShortBatchError(f"The batch has {name!r} in the place of {location}.")
                bodies.append(body)

    def _keys(self, place: Location) -> Iterator[str]:
        name = retrying(lambda: self.bucket_name(place.scheme, place.bucket), self.retry_for)
        query = {"encoding-type": "url", "list-type": "2", "prefix": place.key}
        while True:
            page = retrying(functools.partial(self._page, name, query), self.retry_for)
            is_encoded = page.findtext("{*}EncodingType") == "url"
            for item in page.iterfind("{*}Contents"):
                key = item.findtext("{*}Key", "")
                key = unquote_plus(key) if is_encoded else key
                if not (key.endswith("/") and item.findtext("{*}Size") == "0"):
                    yield key
            if not (token := page.findtext("{*}NextContinuationToken")):
                return
            query["continuation-token"] = token

    def _page(self, bucket: str, query: dict[str, str]) -> ElementTree.Element:
        escaped = urlencode(sorted(query.items()), quote_via=quote)
        with self.transport.request("GET", f"{self._root}/{quote(bucket)}?{escaped}") as response:
            return ElementTree.fromstring(response.read())


def get_many(urls: Iterable[str]) -> list[bytes]:
    """`Client.get_many`, on the server that the environment names."""
    return Client().get_many(urls)


def list_urls(prefix: str) -> list[str]:
    """`Client.list_urls`, on the server that the environment names."""
    return Client().list_urls(prefix)


def _batch_request(wanted: list[Location]) -> bytes:
    entries = [
        {"provider": PROVIDERS[scheme], "bucket": bucket, "objname": key}
        for scheme, bucket, key in wanted
    ]
    # Without `coer`, a missing object would cut the stream, which looks like a restart.
    return json.dumps({"in": entries, "strm": True, "coer": True}).encode()


def _split(endpoint: str) -> tuple[str, str | None]:
    """The server's own URL, and the snapshot that the endpoint's path names."""
    parts = urlsplit(endpoint)
    if "@" in endpoint:
        raise ValueError("The endpoint has a login in it. Give access_key and secret_key instead.")
    path = _ENDPOINT_PATH.fullmatch(parts.path)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or not path:
        raise ValueError(f"The endpoint {endpoint!r} is not http[s]://HOST:PORT[/_/snapshot/NAME].")
    return f"{parts.scheme}://{parts.netloc}", path[1]


def _key(access_key: str | None, secret_key: str | None) -> Key | None:
    if not access_key and not secret_key:
        access_key, secret_key = os.getenv("WARMGET_ACCESS_KEY"), os.getenv("WARMGET_SECRET_KEY")
    if access_key and secret_key:
        return Key(access_key, secret_key)
    if access_key or secret_key:
        raise ValueError("A client key needs both an access key and a secret key.")
    return None
