"""The table of commands, and the one place where a failure becomes a line and an exit status.

A command's module imports what is slow to load (the server, aiohttp, botocore) only once it runs.
"""

import io
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import Annotated, NoReturn

import typer

from proxy.cli import props
from proxy.cli.demo.command import demo
from proxy.cli.demo.story import StoryError
from proxy.cli.doctor.command import doctor
from proxy.cli.errors import CommandError
from proxy.cli.get.command import get
from proxy.cli.jobs.manage import show_job, stop_job
from proxy.cli.jobs.start import cp, evict, prefetch
from proxy.cli.ls import ls
from proxy.cli.output import warn
from proxy.cli.pins import pin, show_pins, unpin
from proxy.cli.serve import serve
from proxy.cli.show import show_object, show_stats
from proxy.cli.snapshot import commands as snapshot
from proxy.errors import StartError

app = typer.Typer(
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
)
bucket = typer.Typer(help="Manage buckets on a running server.", no_args_is_help=True)
show = typer.Typer(help="Show jobs, a cached object, pins or statistics.", no_args_is_help=True)
stop = typer.Typer(help="Cancel a job.", no_args_is_help=True)

for command in (serve, doctor, demo, get, ls, prefetch, evict, cp, pin, unpin):
    app.command()(command)
app.add_typer(show, name="show")
show.command("job")(show_job)
show.command("object")(show_object)
show.command("pins")(show_pins)
show.command("stats")(show_stats)
app.add_typer(stop, name="stop")
stop.command("job")(stop_job)
app.add_typer(snapshot.app, name="snapshot")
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
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a key may be beyond the locale
    status = run(sys.argv[1:])
    try:
        sys.stdout.flush()
    except OSError as error:
        # Or Python would try again as it exits, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError) and not status:
            warn(f"cannot write standard output: {error.strerror}")
        status = status or 1
    sys.exit(status)


def run(words: Sequence[str]) -> int:
    """The exit status. If the reader of its output has gone, typer exits, quietly."""
    try:
        return int(app(words, prog_name="warmget", standalone_mode=False) or 0)
    except (StartError, CommandError, StoryError, OSError) as error:
        warn(str(error))
        return 1
    except typer.TyperException as error:
        message = error.format_message()
        if message.startswith("Usage:"):  # a group that was given no command raises its own help
            print(message, file=sys.stderr)
        else:
            warn(message)
        return error.exit_code
