"""The arguments and options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from proxy.cli.errors import CommandError
from proxy.cli.output import Units, warn
from proxy.cli.urls import Location, parse_bucket, parse_key, parse_location
from proxy.config.parsers import parse_url
from proxy.config.settings import DEFAULT_ADDRESS
from proxy.globs import Glob, is_glob
from proxy.values import parse_size

DEFAULT_ENDPOINT = f"http://{DEFAULT_ADDRESS.host}:{DEFAULT_ADDRESS.port}"

_Parsed = TypeVar("_Parsed")


def checked_by(parse: Callable[[str], _Parsed]) -> Callable[[str], _Parsed]:
    """Have typer report a parser's own complaint as bad usage."""

    def check(text: str) -> _Parsed:
        try:
            return parse(text)
        except ValueError as error:
            raise typer.BadParameter(str(error)) from None

    return check


def location_argument(metavar: str, help_text: str = "") -> Any:
    return typer.Argument(metavar=metavar, help=help_text, parser=checked_by(parse_location))


def size_option(help_text: str) -> Any:
    return typer.Option(metavar="SIZE", help=help_text, parser=checked_by(parse_size))


def prefix_of(location: Location, prefix: str | None) -> str:
    """A prefix can follow the bucket's name, or be given as `--prefix`."""
    if prefix and location.key and prefix != location.key:
        raise typer.BadParameter(f"{location} has a prefix already; leave out that or --prefix")
    return prefix or location.key


def glob_in(location: Location, prefix: str | None) -> Glob | None:
    """`--prefix` is never a glob, so that it can name a key that holds a star."""
    return Glob(location.key) if prefix is None and is_glob(location.key) else None


def report_no_match(selection: str, *, is_required: bool, cached: bool = False) -> None:
    message = f"no {'cached ' * cached}object matches {selection}"
    if is_required:
        raise CommandError(message)
    warn(message)


def warn_of_glob(location: Location) -> None:
    """For a pin or a snapshot, which is about a prefix and whatever comes to lie under it."""
    if is_glob(location.key):
        warn(f"{location} is taken as a prefix, with its * as it stands")


def _parse_endpoint(text: str) -> str:
    """Also takes the address that was given to `--listen`, and an S3 client's `latest` endpoint."""
    return parse_url(text if "://" in text else f"http://{text}").removesuffix("/_/latest")


Bucket = Annotated[
    str,
    typer.Argument(
        metavar="BUCKET",
        help="NAME, or that after s3://, aws://, gs://, az:// or ais://.",
        callback=checked_by(parse_bucket),
    ),
]
Endpoint = Annotated[
    str,
    typer.Option(
        metavar="URL",
        envvar="WARMGET_ENDPOINT",
        help="The running server.",
        callback=checked_by(_parse_endpoint),
    ),
]
CaFile = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", envvar="WARMGET_CA_FILE", help="The authorities to trust for its TLS."
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Objects = Annotated[
    Location,
    location_argument(
        "BUCKET[/PREFIX]", "Such as s3://data, s3://data/train/ or 's3://data/*/*.tar'."
    ),
]
RequireObjects = Annotated[
    bool, typer.Option("--require-objects", help="Fail if the selection matches no object.")
]
Prefix = Annotated[
    str | None,
    typer.Option(
        metavar="TEXT",
        help="The objects whose keys start with this, even if it has a *.",
        parser=checked_by(parse_key),
    ),
]
Latest = Annotated[
    bool, typer.Option("--latest", help="Check cached copies against the origin first.")
]
SizeUnits = Annotated[
    Units, typer.Option(case_sensitive=False, help="Print sizes in KiB, in KB or in bytes.")
]
Wait = Annotated[
    bool, typer.Option("--wait", help="Wait for the job's end, and exit with 1 if anything failed.")
]
