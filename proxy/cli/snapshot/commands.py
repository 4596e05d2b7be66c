"""The commands under `warmget snapshot`."""

import os
import sys
import time
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Annotated, Any

from typer import Argument, BadParameter, Exit, Option, Typer

from proxy.cli.arguments import (
    DEFAULT_ENDPOINT,
    AsJson,
    CaFile,
    Endpoint,
    SizeUnits,
    checked_by,
    warn_of_glob,
)
from proxy.cli.errors import CommandError
from proxy.cli.get.destinations import STANDARD_OUTPUT, Stream, destination_of_one
from proxy.cli.jobs import report as job_report
from proxy.cli.output import Units, count_of, note, print_json, print_json_array, say, warn
from proxy.cli.progress import Bar, Tally
from proxy.cli.server import server_at
from proxy.cli.snapshot import report
from proxy.cli.snapshot.client import SnapshotClient, result_of, without_progress
from proxy.cli.urls import is_url, parse_location, parse_object
from proxy.errors import StartError
from proxy.freshness.names import parse_snapshot_name

app = Typer(help="Freeze a dataset, and share it with other nodes.", no_args_is_help=True)

_CHUNK_BYTES = 2**18
_DIFF_FAILED_STATUS = 2  # as diff(1) has it, since 1 says that there are differences


def _name_argument(metavar: str, help_text: str = "") -> Any:
    return Argument(metavar=metavar, help=help_text, parser=checked_by(parse_snapshot_name))


_Name = Annotated[str, _name_argument("NAME")]
_Place = Annotated[str, Argument(metavar="FILE_OR_URL", help="A file, or s3://BUCKET/KEY.")]


@app.command()
def create(
    name: _Name,
    sources: Annotated[list[str], Argument(metavar="BUCKET[/PREFIX]...", help="Of one bucket.")],
    as_of: Annotated[
        str | None, Option(metavar="TIME", help="Take the versions of that time, in ISO 8601.")
    ] = None,
    prefetch: Annotated[bool, Option("--prefetch", help="Bring it into the cache too.")] = False,
    pin: Annotated[bool, Option("--pin", help="Pin its prefixes until it is removed.")] = False,
    as_json: AsJson = False,
    units: SizeUnits = Units.IEC,
    endpoint: Endpoint = DEFAULT_ENDPOINT,
    ca_file: CaFile = None,
) -> None:
    """Freeze the objects under some prefixes. Nothing is copied.

    For example: warmget snapshot create run-7 s3://data/train/ s3://data/val/ --prefetch
    """
    locations = [checked_by(parse_location)(source) for source in sources]
    for location in locations:
        warn_of_glob(location)
    client = SnapshotClient(server_at(endpoint, ca_file))
    bucket, *others = {client.name_of(given) for given in {each.bucket for each in locations}}
    if others:
        raise BadParameter("a snapshot's prefixes must all be in one bucket")
    scope = {"name": name, "bucket": bucket, "prefixes": [each.key for each in locations]}
    options = {"as_of": as_of, "pin": pin, "prefetch": prefetch}
    made = result_of(client.create(scope | options), units)
    for warning in made["warnings"]:
        warn(warning)
    if not as_json:
        report.say_made(made, "Created", units)
    if made["job"]:
        made["job"] = job_report.wait_for(client, made["job"], units)
    if as_json:
        print_json(made)
    elif made["job"]:
        job_report.say_state(made["job"], units)
        job_report.list_first_failures(client, made["job"])
    if made["job"]:
        job_report.require_success(made["job"])


@app.command()
def ls(
    as_json: AsJson = False,
    units: SizeUnits = Units.IEC,
    endpoint: Endpoint = DEFAULT_ENDPOINT,
    ca_file: CaFile = None,
) -> None:
    """List the snapshots."""
    answer = SnapshotClient(server_at(endpoint, ca_file)).list_all()
    for name in answer["unreadable"]:
        warn(f"the snapshot {name} cannot be read; remove it, and import it again")
    if as_json:
        print_json(answer)
    else:
        report.print_list(answer["snapshots"], units)


@app.command()
def show(
    name: _Name,
    as_json: AsJson = False,
    units: SizeUnits = Units.IEC,
    endpoint: Endpoint = DEFAULT_ENDPOINT,
    ca_file: CaFile = None,
) -> None:
    """Describe a snapshot, and count how much of it is cached."""
    info = SnapshotClient(server_at(endpoint, ca_file)).show(name)
    if as_json:
        print_json(info)
    else:
        report.print_one(info, units)


@app.command()
def diff(
    name: _Name,
    other: Annotated[str | None, _name_argument("[OTHER]", "By default, the origin.")] = None,
    as_json: AsJson = False,
    endpoint: Endpoint = DEFAULT_ENDPOINT,
    ca_file: CaFile = None,
) -> None:
    """List what has been added, changed and removed since a snapshot.

    Exits with 0 if nothing has, 1 if anything has, and 2 if the comparison fails.
    """
    counts: dict[str, int] = {}

    def changes() -> Iterator[Any]:
        lines = SnapshotClient(server_at(endpoint, ca_file)).diff(name, other)
        # A bar and the output would write over each other on one terminal.
        for line in without_progress(lines, Units.IEC, bar=not sys.stdout.isatty()):
            if "result" in line:
                counts.update(line["result"])
            else:
                yield line

    try:
        if as_json:
            print_json_array(changes())
        else:
            for each in changes():
                say(f"{each['change']:8} {each['key']}")
            note(", ".join(f"{count:,} {change}" for change, count in counts.items()))
    except BrokenPipeError:
        raise Exit(_DIFF_FAILED_STATUS) from None
    except (CommandError, StartError, OSError) as error:
        warn(str(error))
        raise Exit(_DIFF_FAILED_STATUS) from None
    if any(counts.values()):
        raise Exit(1)


@app.command()
def rm(
    name: _Name,
    force: Annotated[
        bool, Option("--force", help="Set the property of any bucket that uses it to none.")
    ] = False,
    as_json: AsJson = False,
    endpoint: Endpoint = DEFAULT_ENDPOINT,
    ca_file: CaFile = None,
) -> None:
    """Remove a snapshot. The origin is not touched."""
    answer = SnapshotClient(server_at(endpoint, ca_file)).remove(name, force=force)
    if as_json:
        print_json(answer)
        return
    for bucket in answer["released"]:
        say(f"Set snapshot=none on {bucket}")
    say(f"Removed snapshot {name}")


@app.command()
def export(
    name: _Name,
    target: _Place,
    as_json: AsJson = False,
    endpoint: Endpoint = DEFAULT_ENDPOINT,
    ca_file: CaFile = None,
) -> None:
    """Write a snapshot to a file or an object, with gzip if its name ends in .gz."""
    client = SnapshotClient(server_at(endpoint, ca_file))
    if is_url(target):
        lines = client.export_object(name, checked_by(parse_object)(target))
        objects = result_of(lines, Units.IEC)["objects"]
    else:
        destination = destination_of_one(target, f"{name}.jsonl")
        with (
            client.download(name, gzip=target.endswith(".gz")) as (objects, chunks),
            destination.open() as file,
        ):
            file.writelines(_with_bar(chunks, None))
        if destination == Stream(STANDARD_OUTPUT):
            return
        target = str(destination)
    if as_json:
        print_json({"name": name, "objects": objects, "to": target})
    else:
        say(f"Exported snapshot {name} to {target}: {count_of(objects, 'object')}")


@app.command("import")
def import_(
    source: _Place,
    name: Annotated[str | None, _name_argument("[NAME]", "By default, that in the file.")] = None,
    as_json: AsJson = False,
    units: SizeUnits = Units.IEC,
    endpoint: Endpoint = DEFAULT_ENDPOINT,
    ca_file: CaFile = None,
) -> None:
    """Read a snapshot that was exported."""
    client = SnapshotClient(server_at(endpoint, ca_file))
    if is_url(source):
        made = result_of(client.import_object(checked_by(parse_object)(source), name), units)
    else:
        made = client.upload(_read(source), name)
    if as_json:
        print_json(made)
    else:
        report.say_made(made, "Imported", units)


def _read(path: str) -> Iterator[bytes]:
    try:
        with open(path, "rb") as file:
            chunks = iter(partial(file.read, _CHUNK_BYTES), b"")
            yield from _with_bar(chunks, os.fstat(file.fileno()).st_size)
    except OSError as error:  # or it would be taken for a failure of the connection
        raise CommandError(f"cannot read {path}: {error.strerror}") from None


def _with_bar(chunks: Iterable[bytes], total: int | None) -> Iterator[bytes]:
    started, tally = time.monotonic(), Tally(total_bytes=total, counts_objects=False)
    with Bar(Units.IEC) as bar:
        for chunk in chunks:
            tally.bytes += len(chunk)
            bar.show(tally, time.monotonic() - started)
            yield chunk
