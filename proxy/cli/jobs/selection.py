"""The flags by which every job selects its objects."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Annotated

from typer import BadParameter, Option

from proxy.cli.arguments import checked_by, prefix_of
from proxy.cli.control import ControlClient
from proxy.cli.errors import CommandError
from proxy.cli.urls import Location, is_url, parse_key, parse_object
from proxy.config.text_files import read_lines

_RANGE = re.compile(r"\{[0-9]+\.\.[0-9]+(\.\.[0-9]+)?\}")
_QUOTED = re.compile(r'"((?:[^"]|"")+)"')

KeyList = Annotated[
    str | None, Option("--list", metavar="A,B,C", help="These keys.", parser=checked_by(parse_key))
]
Template = Annotated[
    str | None,
    Option(
        metavar="TEXT",
        help="The keys of a range, such as 'shard-{0001..0100}.tar' or '{0..100..5}'.",
        parser=checked_by(parse_key),
    ),
]
FromFile = Annotated[
    Path | None, Option(metavar="FILE", help="The keys or URLs in a file, one a line; - is stdin.")
]


@dataclass(frozen=True)
class Selection:
    location: Location
    prefix: str | None
    key_list: str | None
    template: str | None
    from_file: Path | None

    def __post_init__(self) -> None:
        ways = {
            "a prefix": prefix_of(self.location, self.prefix) or None,
            "--list": self.key_list,
            "--template": self.template,
            "--from-file": self.from_file,
        }
        given = [name for name, value in ways.items() if value is not None]
        if len(given) > 1:
            raise BadParameter(f"select objects in one way, not by {' and '.join(given)}")

    def fields(self, client: ControlClient) -> dict[str, object]:
        """Its part of a job's request. A file's keys are streamed to the server first."""
        bucket = self.location.bucket
        if self.from_file is not None:
            keys = _keys_in_file(self.from_file, bucket)
            first = next(keys, None)
            if first is None:
                raise CommandError(f"{self.from_file} names no key")
            return {"bucket": bucket, "key_list": client.upload_keys(chain([first], keys))}
        if self.key_list is not None:
            return {"bucket": bucket, "keys": _keys_in_list(self.key_list, bucket)}
        if self.template is not None:
            return {"bucket": bucket, "template": self.template}
        if self.prefix is None and _RANGE.search(self.location.key):
            return {"bucket": bucket, "template": self.location.key}
        return {"bucket": bucket, "prefix": prefix_of(self.location, self.prefix)}


def _keys_in_list(text: str, bucket: str) -> list[str]:
    try:
        keys = [_key_in(entry.strip(), bucket) for entry in text.split(",") if entry.strip()]
    except ValueError as error:
        raise BadParameter(f"--list: {error}") from None
    if not keys:
        raise BadParameter("--list names no key")
    return keys


def _keys_in_file(path: Path, bucket: str) -> Iterator[str]:
    try:
        lines = read_lines(Path("/dev/stdin") if str(path) == "-" else path)
        for number, line in enumerate(lines, start=1):
            if entry := line.strip():
                yield _key_on_line(number, entry, bucket)
    except OSError as error:
        raise CommandError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise CommandError(f"{path}: {error}") from None


def _key_on_line(number: int, entry: str, bucket: str) -> str:
    if quoted := _QUOTED.fullmatch(entry):  # as a spreadsheet saves a cell
        entry = quoted[1].replace('""', '"')
    try:
        return _key_in(entry, bucket)
    except ValueError as error:
        raise ValueError(f"line {number}: {error}") from None


def _s3_spellings(bucket: str) -> set[str]:
    """A list of `s3://` URLs may go with `aws://`, and the other way round."""
    name = bucket.removeprefix("s3:")
    return {name, f"s3:{name}"}


def _key_in(entry: str, bucket: str) -> str:
    if not is_url(entry):
        return entry
    location = parse_object(entry)
    if location.bucket != bucket and {location.bucket, bucket} != _s3_spellings(bucket):
        raise ValueError(f"{location} is not in {Location(bucket)}")
    return location.key
