"""The flags by which every job selects its objects."""

import re
import shlex
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Annotated

from typer import BadParameter, Option

from proxy.cli.arguments import checked_by, prefix_of
from proxy.cli.control import ControlClient
from proxy.cli.errors import CommandError
from proxy.cli.key_files.keys import keys_in_file
from proxy.cli.urls import Location, key_in, parse_key
from proxy.globs import is_glob

_RANGE = re.compile(r"\{[0-9]+\.\.[0-9]+(\.\.[0-9]+)?\}")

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
    str | None,
    Option(
        metavar="FILE",
        help="The keys or URLs in a list or a table: a file, an object's URL, or - for stdin.",
    ),
]
Column = Annotated[
    str | None,
    Option(metavar="NAME|N", help="The column of --from-file that has the keys; the first is 1."),
]
Plain = Annotated[
    bool, Option("--plain", help="Each line of --from-file is a key, whatever it looks like.")
]


@dataclass(frozen=True)
class Selection:
    location: Location
    prefix: str | None
    key_list: str | None
    template: str | None
    from_file: Path | str | None
    column: str | None = None
    plain: bool = False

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
        if (self.column is not None or self.plain) and self.from_file is None:
            raise BadParameter("--column and --plain need --from-file")
        if self.column is not None and self.plain:
            raise BadParameter("give --column or --plain, and not both")

    def __str__(self) -> str:
        flags = {
            "--prefix": self.prefix,
            "--list": self.key_list,
            "--template": self.template,
            "--from-file": self.from_file,
        }
        given = [f"{flag} {shlex.quote(str(text))}" for flag, text in flags.items() if text]
        return " ".join([self.location.as_typed, *given])

    def fields(self, client: ControlClient) -> dict[str, object]:
        """Its part of a job's request. A file's keys are streamed to the server first."""
        bucket = self.location.bucket
        if self.from_file is not None:
            keys = keys_in_file(str(self.from_file), bucket, client, self.column, plain=self.plain)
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
        if self.prefix is None and is_glob(self.location.key):
            return {"bucket": bucket, "glob": self.location.key}
        return {"bucket": bucket, "prefix": prefix_of(self.location, self.prefix)}


def _keys_in_list(text: str, bucket: str) -> list[str]:
    try:
        keys = [key_in(entry.strip(), bucket) for entry in text.split(",") if entry.strip()]
    except ValueError as error:
        raise BadParameter(f"--list: {error}") from None
    if not keys:
        raise BadParameter("--list names no key")
    return keys
