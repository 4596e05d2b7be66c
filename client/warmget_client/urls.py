"""Objects' URLs, such as `s3://bucket/key`. A key is taken as written, with no escapes."""

from typing import NamedTuple

# The names that AIStore's API has for each scheme.
PROVIDERS = {"s3": "aws", "gs": "gcp", "az": "azure", "ais": "ais"}


class Location(NamedTuple):
    scheme: str
    bucket: str
    key: str

    def __str__(self) -> str:
        return f"{self.scheme}://{self.bucket}/{self.key}"


def parse_prefix(url: str) -> Location:
    scheme, _, rest = url.partition("://")
    bucket, _, key = rest.partition("/")
    if scheme not in PROVIDERS or not bucket:
        raise ValueError(f"{url!r} does not begin with s3://, gs://, az:// or ais:// and a bucket.")
    return Location(scheme, bucket, key)


def parse_object(url: str) -> Location:
    location = parse_prefix(url)
    if not location.key:
        raise ValueError(f"{url!r} names a bucket, and no object in it.")
    return location


def refuse_single(urls: object) -> None:
    """A string is a sequence too, and would be taken for a URL in each character."""
    if isinstance(urls, str):
        raise TypeError(f"Expected a list of URLs, not {urls!r}. list_urls() expands a prefix.")
