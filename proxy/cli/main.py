"""The table of commands, and the one place where a failure becomes a line and an exit status.

A command's module imports what is slow to load (the server, aiohttp, botocore) only once it runs.
"""

import sys
from importlib.metadata import version
from typing import Annotated, NoReturn

import typer

from proxy.cli import props
from proxy.cli.control import ControlError
from proxy.cli.demo.command import demo
from proxy.cli.demo.story import StoryError
from proxy.cli.serve import serve
from proxy.errors import StartError

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
)
bucket = typer.Typer(help="Manage buckets on a running server.", no_args_is_help=True)

app.command()(serve)
app.command()(demo)
app.add_typer(bucket, name="bucket")
bucket.add_typer(props.app, name="props")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"warmget {version('warmget')}")
        raise typer.Exit


@app.callback()
def _common_options(
    _version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """A caching S3 proxy for training jobs that validates against its origin."""


def main() -> NoReturn:
    try:
        sys.exit(app(prog_name="warmget", standalone_mode=False))
    except (StartError, ControlError, StoryError) as error:
        _fail(f"warmget: {error}", 1)
    except typer.TyperException as error:
        message = error.format_message()
        # A group that was given no command raises its own help.
        _fail(message if message.startswith("Usage:") else f"warmget: {message}", error.exit_code)


def _fail(message: str, status: int) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(status)
