"""Where a bucket is, and what its objects are called there."""

import re
from functools import lru_cache
from typing import NamedTuple

from yarl import URL

from proxy.errors import StartError
from proxy.origin.http.pool import Peer
from proxy.origin.sigv4 import encode_component, encode_path

# A name with a dot is a valid host too, but S3's wildcard certificate does not cover it.
_HOST_LABEL = re.compile(r"[a-z0-9][a-z0-9-]{1,61}[a-z0-9]")
_PARTITION_DOMAINS = {"cn": "amazonaws.com.cn", "eusc": "amazonaws.eu"}


class Target(NamedTuple):
    """A URL in the escaped parts that are both signed and sent."""

    scheme: str
    host: str  # as in the Host header
    path: str

    @property
    def peer(self) -> Peer:
        return Peer(self.scheme, self.host)


class Endpoint:
    """AWS S3 if there is no URL; otherwise path-style under that URL."""

    def __init__(self, url: str | None) -> None:
        self._root = None if url is None else _parse(url)
        self.name = "aws" if self._root is None else "{}://{}{}".format(*self._root)

    def target(self, bucket: str, key: str, region: str) -> Target:
        scheme, host, path = _bucket_target(self._root, bucket, region)
        return Target(scheme, host, f"{path}/{encode_path(key)}" if key else path or "/")


@lru_cache(maxsize=256)
def _bucket_target(root: Target | None, bucket: str, region: str) -> Target:
    if root is None:
        domain = _PARTITION_DOMAINS.get(region.partition("-")[0], "amazonaws.com")
        root = Target("https", f"s3.{region}.{domain}", "")
        if _HOST_LABEL.fullmatch(bucket):
            return root._replace(host=f"{bucket}.{root.host}")
    return root._replace(path=f"{root.path}/{encode_component(bucket)}")


def _parse(text: str) -> Target:
    # The URL is not quoted back, since it may hold a password.
    problem = "The origin's URL must be http[s]://HOST[:PORT][/PATH], with no user or query."
    try:
        url = URL(text)
        host = url.host_port_subcomponent
    except ValueError:
        raise StartError(problem) from None
    if url.scheme not in ("http", "https") or not host or url.user or url.query_string:
        raise StartError(problem)
    return Target(url.scheme, host, encode_path(url.path.rstrip("/")))
