"""How a bucket is named together with its provider.

S3 clients see one flat namespace. A *qualified* name, such as `gs:abc`, adds the provider, and so
reaches a bucket whose flat name leads elsewhere.
"""

import re
from typing import NamedTuple

from proxy.values import parse_text

# By every scheme that names one.
PROVIDERS = {
    **dict.fromkeys(("s3", "aws"), "s3"),
    **dict.fromkeys(("gs", "gcp"), "gcs"),
    **dict.fromkeys(("az", "azure"), "azure"),
    "ais": "ais",
}
SCHEMES = {"s3": "s3", "gcs": "gs", "azure": "az", "ais": "ais"}
NO_BACKEND = "none"
PLAIN_NAME = re.compile(r"[A-Za-z0-9][\w.-]{0,254}", re.ASCII)
NO_SNAPSHOT = "none"
_SNAPSHOT_NAME = re.compile(r"[A-Za-z0-9][\w.-]{0,99}", re.ASCII)


class CloudBucket(NamedTuple):
    provider: str
    bucket: str

    def __str__(self) -> str:
        return f"{SCHEMES[self.provider]}://{self.bucket}"

    @property
    def qualified(self) -> str:
        return f"{SCHEMES[self.provider]}:{self.bucket}"


def split_qualified(name: str) -> CloudBucket | None:
    scheme, _, bucket = name.partition(":")
    is_qualified = scheme in SCHEMES.values() and PLAIN_NAME.fullmatch(bucket)
    return CloudBucket(PROVIDERS[scheme], bucket) if is_qualified else None


def split_url(url: str) -> CloudBucket | None:
    scheme, _, rest = url.partition("://")
    provider, bucket = PROVIDERS.get(scheme.lower()), rest.removesuffix("/")
    return CloudBucket(provider, bucket) if provider and PLAIN_NAME.fullmatch(bucket) else None


def parse_backend(value: object) -> str:
    """The value of `backend_bck`, in one spelling."""
    text = parse_text(value)
    if text.lower() == NO_BACKEND:
        return NO_BACKEND
    if backend := split_url(text):
        return str(backend)
    raise ValueError(f"expected s3://, gs://, az:// or ais:// and a bucket, or none, not {text!r}")


def parse_snapshot_name(value: object) -> str:
    """It names a file and is part of a URL, so it holds nothing that either would escape."""
    if isinstance(value, str) and _SNAPSHOT_NAME.fullmatch(value) and value.lower() != NO_SNAPSHOT:
        return value
    raise ValueError(
        f"{value!r} cannot name a snapshot: use up to 100 letters, digits and the signs _ . -, "
        f"beginning with a letter or a digit, and not the word {NO_SNAPSHOT}"
    )


def parse_snapshot(value: object) -> str:
    """The value of the property `snapshot`."""
    text = parse_text(value)
    return NO_SNAPSHOT if text.lower() == NO_SNAPSHOT else parse_snapshot_name(text)
