"""The arguments and options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from proxy.config.parsers import parse_bucket_name, parse_url
from proxy.config.settings import DEFAULT_ADDRESS

DEFAULT_ENDPOINT = f"http://{DEFAULT_ADDRESS.host}:{DEFAULT_ADDRESS.port}"

_SCHEMES = ("s3", "aws")


def _checked_by(parse: Callable[[str], str]) -> Callable[[str], str]:
    """Have typer report a parser's own complaint as bad usage."""

    def check(text: str) -> str:
        try:
            return parse(text)
        except ValueError as error:
            raise typer.BadParameter(str(error)) from None

    return check


def _parse_bucket(text: str) -> str:
    scheme, separator, name = text.rpartition("://")
    if separator and scheme.lower() not in _SCHEMES:
        raise ValueError(f"{text!r} has an unknown scheme; write s3://{name}")
    return parse_bucket_name(name.removesuffix("/"))


def _parse_endpoint(text: str) -> str:
    """Also takes the address that was given to `--listen`, and an S3 client's `latest` endpoint."""
    return parse_url(text if "://" in text else f"http://{text}").removesuffix("/_/latest")


Bucket = Annotated[
    str,
    typer.Argument(
        metavar="BUCKET", help="s3://NAME, aws://NAME or NAME.", callback=_checked_by(_parse_bucket)
    ),
]
Endpoint = Annotated[
    str,
    typer.Option(
        metavar="URL",
        envvar="WARMGET_ENDPOINT",
        help="The running server.",
        callback=_checked_by(_parse_endpoint),
    ),
]
CaFile = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", envvar="WARMGET_CA_FILE", help="The authorities to trust for its TLS."
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
