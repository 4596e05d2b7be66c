"""How buckets and objects are named on the command line.

`NAME` and `s3://NAME` are the name that S3 clients see. Any other scheme makes a qualified name,
which the server is asked to resolve.
"""

import re
from typing import NamedTuple

from proxy.config.parsers import parse_bucket_name
from proxy.freshness.names import PROVIDERS, CloudBucket, split_qualified

_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+]*)://")


class Location(NamedTuple):
    bucket: str
    key: str = ""  # or a prefix

    def __str__(self) -> str:
        wanted = split_qualified(self.bucket)
        root = str(wanted).replace("s3://", "aws://") if wanted else f"s3://{self.bucket}"
        return f"{root}/{self.key}" if self.key else root

    @property
    def as_typed(self) -> str:
        return getattr(self, "_text", None) or str(self)


class _Typed(Location):
    """A location that remembers its spelling, for messages."""

    _text: str


def is_url(text: str) -> bool:
    return bool(_SCHEME.match(text))


def parse_location(text: str) -> Location:
    """`[SCHEME://]BUCKET[/KEY]`. The key is taken as it stands: `%`, `?` and `#` are its own."""
    provider, rest = _split_scheme(text)
    bucket, _, key = rest.partition("/")
    if not bucket:
        raise ValueError(f"{text!r} names no bucket; write s3://BUCKET/KEY")
    location = _Typed(_name(provider, bucket), parse_key(key))
    location._text = text
    return location


def parse_bucket(text: str) -> str:
    provider, rest = _split_scheme(text)
    return _name(provider, rest.removesuffix("/"))


def parse_object(text: str) -> Location:
    location = parse_location(text)
    if not location.key:
        raise ValueError(f"{text!r} names no object; write {location}/KEY")
    return location


def parse_key(text: str) -> str:
    try:
        text.encode()
    except UnicodeError:
        raise ValueError(f"{text!r} is not UTF-8, as every key is") from None
    return text


def key_in(entry: str, bucket: str) -> str:
    """An entry of a list is a key, or a URL in the bucket."""
    if not is_url(entry):
        return entry
    location = parse_object(entry)
    if location.bucket != bucket and {location.bucket, bucket} != _s3_spellings(bucket):
        raise ValueError(f"{location} is not in {Location(bucket)}")
    return location.key


def _s3_spellings(bucket: str) -> set[str]:
    """A list of `s3://` URLs may go with `aws://`, and the other way round."""
    name = bucket.removeprefix("s3:")
    return {name, f"s3:{name}"}


def _name(provider: str | None, bucket: str) -> str:
    name = parse_bucket_name(bucket)
    return CloudBucket(provider, name).qualified if provider else name


def _split_scheme(text: str) -> tuple[str | None, str]:
    """The provider, if the scheme insists on one, and what follows the scheme."""
    match = _SCHEME.match(text)
    if not match:
        return None, text
    scheme, rest = match[1].lower(), text[match.end() :]
    if scheme not in PROVIDERS:
        raise ValueError(f"{text!r} has an unknown scheme; write s3://{rest}, or gs, az or ais")
    return None if scheme == "s3" else PROVIDERS[scheme], rest
