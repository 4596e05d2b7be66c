"""Where a bucket is, and what its objects are called there."""

import logging
import re
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

from yarl import URL

from proxy.errors import StartError
from proxy.origin.http.addresses import is_address
from proxy.origin.http.pool import Peer
from proxy.origin.sigv4 import encode_component, encode_path

log = logging.getLogger(__name__)

# A name with a dot is a valid host too, but S3's wildcard certificate does not cover it.
_HOST_LABEL = re.compile(r"[a-z0-9][a-z0-9-]{1,61}[a-z0-9]")
_HOST_NAME = re.compile(r"[a-z0-9]+(?:(?:-+|\.)[a-z0-9]+)*")
# The codes of CoreWeave, Alibaba OSS, Tencent COS, Volcengine TOS and Huawei OBS.
_PATH_STYLE_REFUSALS = (
    *("PathStyleRequestNotAllowed", "SecondLevelDomainForbidden", "PathStyleDomainForbidden"),
    *("InvalidPathAccess", "VirtualHostDomainRequired"),
)
# Tigris refuses with a plain 403, from which nothing can be learnt.
_VIRTUAL_ONLY_DOMAINS = ("fly.storage.tigris.dev", "t3.storage.dev")
_PARTITION_DOMAINS = {"cn": "amazonaws.com.cn", "eusc": "amazonaws.eu"}


class Target(NamedTuple):
    """A URL in the escaped parts that are both signed and sent."""

    scheme: str
    host: str  # as in the Host header
    path: str

    @property
    def peer(self) -> Peer:
        return Peer(self.scheme, self.host)


class Style(NamedTuple):
    """How hosts are named. `addressing` is "path", "virtual", or "auto" for the usual way there."""

    addressing: str = "auto"
    learns: bool = False  # whether a refusal of path-style requests makes it virtual
    fips: bool = False
    dual_stack: bool = False


class Endpoint:
    """AWS S3 if there is no URL; otherwise the store at that URL."""

    def __init__(self, url: str | None, style: Style | None = None) -> None:
        self._root = None if url is None else _parse(url)
        self.name = "aws" if self._root is None else "{}://{}{}".format(*self._root)
        self.style = style or Style()
        if url is not None and is_address(host := URL(url).host or ""):
            self.style = Style("path")  # no name can be put in front of it
        elif url is not None and self.style.learns and host.endswith(_VIRTUAL_ONLY_DOMAINS):
            self.style = Style("virtual")
        self._bucket_target = self._cached_targets()

    def target(self, bucket: str, key: str, region: str) -> Target:
        scheme, host, path = self._bucket_target(bucket, region)
        return Target(scheme, host, f"{path}/{encode_path(key)}" if key else path or "/")

    def note_refusal(self, code: str | None) -> None:
        if self.style.learns and code in _PATH_STYLE_REFUSALS:
            log.info("The origin refuses path-style requests: naming buckets in the host.")
            self.style = self.style._replace(addressing="virtual", learns=False)
            self._bucket_target = self._cached_targets()

    def _cached_targets(self) -> Callable[[str, str], Target]:
        return lru_cache(maxsize=256)(partial(_bucket_target, self._root, self.style))


def _bucket_target(root: Target | None, style: Style, bucket: str, region: str) -> Target:
    if style.addressing == "virtual":
        is_in_host = len(bucket) < 64 and bool(_HOST_NAME.fullmatch(bucket))
    else:
        is_usual = root is None and style.addressing == "auto"
        is_in_host = is_usual and bool(_HOST_LABEL.fullmatch(bucket))
    if root is None:
        service = "s3" + "-fips" * style.fips + ".dualstack" * style.dual_stack
        domain = _PARTITION_DOMAINS.get(region.partition("-")[0], "amazonaws.com")
        root = Target("https", f"{service}.{region}.{domain}", "")
    if is_in_host:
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
