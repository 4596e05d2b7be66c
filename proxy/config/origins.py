"""The settings of one origin, and which of them each provider takes."""

import re
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from proxy.config.parsers import one_of, parse_secret, parse_timeout, parse_url, size_from
from proxy.freshness.names import SCHEMES
from proxy.values import KeyedError, parse_duration, parse_text, whole_number

_PATTERN = re.compile(r"[\w.*?!\[\]-]+", re.ASCII)
_PROVIDERS_BY_KEY = {
    **dict.fromkeys(("region", "profile", "access_key", "secret_key"), ("s3",)),
    **dict.fromkeys(("credentials_file", "project"), ("gcs",)),
    **dict.fromkeys(("account", "key", "sas", "connection_string"), ("azure",)),
    **dict.fromkeys(("token", "nodes"), ("ais",)),
    "anonymous": ("s3", "gcs", "azure"),
    **dict.fromkeys(("addressing", "checksum_mode"), ("s3",)),
    "requester_pays": ("s3", "gcs"),
}
_WAYS_TO_SIGN = (
    *("anonymous", "profile", "access_key", "credentials_file"),
    *("key", "sas", "connection_string"),
)

Secret = Annotated[str | None, parse_secret]


def _parse_provider(value: object) -> str:
    if not isinstance(value, str) or value not in SCHEMES:
        raise ValueError(f'expected "s3", "gcs", "azure" or "ais", not {value!r}')
    return value


def _parse_pattern(value: object) -> str:
    text = parse_text(value)
    if not _PATTERN.fullmatch(text):
        raise ValueError(f"{text!r} is neither a name nor a pattern such as train-*")
    return text


def _parse_proxy(value: object) -> str:
    """Its complaint does not show the value, which may hold a password."""
    text = parse_secret(value)
    try:
        url = urlsplit(text)
        is_bare = not (url.path.strip("/") or url.query or url.fragment or " " in text)
        valid = url.scheme == "http" and url.hostname and url.port != 0 and is_bare
    except ValueError:
        valid = False
    if not valid:
        raise ValueError(
            "expected a URL such as http://HOST:PORT or http://USER:PASSWORD@HOST:PORT"
        )
    return text


Patterns = tuple[Annotated[str, _parse_pattern], ...]


@dataclass(frozen=True)
class OriginSettings:
    url: Annotated[str | None, parse_url] = None  # None is the provider's own cloud
    region: str | None = None  # None asks the AWS configuration chain
    anonymous: bool = False
    ca_file: Path | None = None
    connect_timeout: Annotated[float, parse_timeout] = 5.0
    read_timeout: Annotated[float, parse_timeout] = 30.0
    retries: int = 3
    # A download this long is split into ranges, if its one connection proves slow.
    parallel_threshold: Annotated[int, size_from("4KiB")] = 2**25
    parallel_ranges: Annotated[int, whole_number(1)] = 16
    provider: Annotated[str, _parse_provider] = "s3"
    buckets: Patterns = ()
    profile: str | None = None
    access_key: Secret = field(default=None, repr=False)
    secret_key: Secret = field(default=None, repr=False)
    credentials_file: Path | None = None
    project: str | None = None
    account: str | None = None
    key: Secret = field(default=None, repr=False)
    sas: Secret = field(default=None, repr=False)
    connection_string: Secret = field(default=None, repr=False)
    token: Secret = field(default=None, repr=False)
    nodes: Patterns = ()  # the hosts, beside the URL's own, that may see the token
    # The share of reads that may be sent twice for being late, and when a read is late.
    hedge_percent: Annotated[int, whole_number(0, 100)] = 5
    hedge_after: Annotated[float | None, parse_timeout] = None  # None follows the recent p95
    addressing: Annotated[str, one_of("auto", "path", "virtual")] = "auto"
    checksum_mode: bool = True  # whether reads ask for the object's checksums
    requester_pays: bool = False
    proxy: Annotated[str | None, _parse_proxy] = field(default=None, repr=False)
    # How long a job goes on trying a request that the origin throttles.
    throttle_wait: Annotated[float, parse_duration] = 120.0

    def __post_init__(self) -> None:
        for name, providers in _PROVIDERS_BY_KEY.items():
            if self.provider not in providers:
                self.refuse(name, f'does not belong to the provider "{self.provider}"')
        if bool(self.access_key) != bool(self.secret_key):
            raise KeyedError("secret_key", "goes together with access_key: set both, or neither")
        ways = [name for name in _WAYS_TO_SIGN if getattr(self, name)]
        if len(ways) > 1:
            raise KeyedError(ways[1], f"cannot be set together with {ways[0]}")
        if self.requester_pays and self.anonymous:
            raise KeyedError("requester_pays", "needs credentials, which say who pays")
        if self.requester_pays and self.provider == "gcs" and not self.project:
            raise KeyedError("project", "is required with requester_pays: it is the one billed")
        if self.provider == "ais" and not self.url:
            raise KeyedError("url", "is required for an AIStore cluster")

    def refuse(self, name: str, reason: str, section: str = "") -> None:
        """Raise if the key was given a value of its own."""
        default = next(each.default for each in fields(self) if each.name == name)
        if getattr(self, name) != default:
            raise KeyedError(f"{section}.{name}".removeprefix("."), reason)
