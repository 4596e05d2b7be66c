"""How buckets and objects are named on the command line. Every scheme is known here alone."""

import re
from typing import NamedTuple

from proxy.config.parsers import parse_bucket_name

_SCHEMES = ("s3", "aws")
_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+]*)://")


class Location(NamedTuple):
    bucket: str
    key: str = ""  # or a prefix

    def __str__(self) -> str:
        return f"s3://{self.bucket}/{self.key}" if self.key else f"s3://{self.bucket}"


def is_url(text: str) -> bool:
    return bool(_SCHEME.match(text))


def parse_location(text: str) -> Location:
    """`[SCHEME://]BUCKET[/KEY]`. The key is taken as it stands: `%`, `?` and `#` are its own."""
    bucket, _, key = _without_scheme(text).partition("/")
    if not bucket:
        raise ValueError(f"{text!r} names no bucket; write s3://BUCKET/KEY")
    return Location(parse_bucket_name(bucket), parse_key(key))


def parse_bucket(text: str) -> str:
    return parse_bucket_name(_without_scheme(text).removesuffix("/"))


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


def _without_scheme(text: str) -> str:
    match = _SCHEME.match(text)
    rest = text[match.end() :] if match else text
    if match and match[1].lower() not in _SCHEMES:
        raise ValueError(f"{text!r} has an unknown scheme; write s3://{rest}")
    return rest
