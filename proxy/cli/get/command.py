"""The arguments of `warmget get`, and what it says when it is done."""

import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, BadParameter, Option

from proxy.cli.arguments import (
    DEFAULT_ENDPOINT,
    CaFile,
    Endpoint,
    Latest,
    Prefix,
    SizeUnits,
    glob_in,
    location_argument,
    prefix_of,
    size_option,
)
from proxy.cli.control import ControlClient
from proxy.cli.errors import CommandError, RefusedError
from proxy.cli.get.batch import Batch
from proxy.cli.get.consent import Consent
from proxy.cli.get.destinations import (
    STANDARD_OUTPUT,
    Destination,
    File,
    Stream,
    destination_of_one,
    stream_at,
)
from proxy.cli.get.download import Wishes, download
from proxy.cli.get.listing import list_objects
from proxy.cli.output import Units, count_of, format_size, note, say, warn
from proxy.cli.progress import Bar, Tally
from proxy.cli.server import Connection, Server, server_at
from proxy.cli.urls import Location
from proxy.globs import Glob

_TO_STANDARD_OUTPUT = Stream(STANDARD_OUTPUT)


def get(
    source: Annotated[Location, location_argument("BUCKET[/KEY]", "Such as s3://data/a.tar.")],
    target: Annotated[
        str, Argument(metavar="FILE|DIR|-", help="Or a device, such as /dev/null.")
    ] = ".",
    prefix: Prefix = None,
    offset: Annotated[int | None, size_option("The first byte to read; needs --length.")] = None,
    length: Annotated[int | None, size_option("How many bytes to read.")] = None,
    checksum: Annotated[
        bool, Option("--checksum", help="Verify the bytes against the object's checksums.")
    ] = False,
    check_cached: Annotated[
        bool, Option("--check-cached", help="Read nothing; exit with 0 if it is cached, else 1.")
    ] = False,
    latest: Latest = False,
    yes: Annotated[bool, Option("--yes", "-y", help="Overwrite files without asking.")] = False,
    num_workers: Annotated[
        int, Option(metavar="N", min=1, max=256, help="Objects at once, under --prefix.")
    ] = 16,
    units: SizeUnits = Units.IEC,
    endpoint: Endpoint = DEFAULT_ENDPOINT,
    ca_file: CaFile = None,
) -> None:
    """Download an object, or a prefix, through the cache.

    With --prefix or a glob, each file is named by its key, less the prefix up to its last slash.

    For example: warmget get s3://data ./train --prefix train/
    """
    wishes = Wishes(_span(offset, length), latest, checksum)
    if wishes.span and checksum:
        raise BadParameter("--checksum needs the whole object; leave out --offset and --length")
    if not target:
        raise BadParameter("the destination is empty")
    glob = None if check_cached else glob_in(source, prefix)
    if prefix is None and not glob and (not source.key or source.key.endswith("/")):
        raise BadParameter(f"{source} names no object; for many, give --prefix {source.key!r}")
    if check_cached and prefix is not None:
        raise BadParameter("--check-cached takes one object; for many, use `warmget ls --cached`")
    server = server_at(endpoint, ca_file)
    source = source._replace(bucket=ControlClient(server).name_of(source.bucket))
    if check_cached:
        _check_cached(server, source)
    elif glob and not ControlClient(server).has_object(source):
        _get_many(server, source, target, wishes, num_workers, yes, units, glob)
    elif prefix is None:
        _get_one(server, source, destination_of_one(target, source.key), wishes, yes, units)
    else:
        under = Location(source.bucket, prefix_of(source, prefix))
        _get_many(server, under, target, wishes, num_workers, yes, units)


def _span(offset: int | None, length: int | None) -> range | None:
    if length is None:
        if offset is not None:
            raise BadParameter("--offset needs --length")
        return None
    if not length:
        raise BadParameter("--length must be at least 1")
    return range(offset or 0, (offset or 0) + length)


def _check_cached(server: Server, source: Location) -> None:
    record = ControlClient(server).record_of(source)
    cached = record is not None and record["cached"]
    say(f"{source} is {'cached' if cached else 'not cached'}")
    raise typer.Exit(0 if cached else 1)


def _get_one(
    server: Server,
    source: Location,
    destination: Destination,
    wishes: Wishes,
    yes: bool,
    units: Units,
) -> None:
    quiet = destination == _TO_STANDARD_OUTPUT
    with Bar(units, wanted=not quiet) as bar, closing(Connection(server)) as connection:
        Consent(bar, given=yes, many=False).require(destination)
        tally, started = Tally(total_objects=1), time.monotonic()

        def advance(size: int, total: int | None) -> None:
            tally.bytes += size
            tally.total_bytes = total
            bar.show(tally, time.monotonic() - started)

        try:
            receipt = download(connection, source, destination, wishes, advance)
        except RefusedError as error:
            raise CommandError(f"{source}: {error}") from None
    if receipt.doubt:
        warn(f"{source}: {receipt.doubt}")
    facts = [format_size(receipt.size, units), receipt.outcome]
    facts += [f"{algorithm} verified" for algorithm in receipt.verified]
    if not quiet:
        say(f"Got {source} as {destination} ({', '.join(facts)})")


def _get_many(
    server: Server,
    under: Location,
    target: str,
    wishes: Wishes,
    workers: int,
    yes: bool,
    units: Units,
    glob: Glob | None = None,
) -> None:
    listed = Location(under.bucket, glob.prefix) if glob else under
    stream = stream_at(target)
    if not stream and Path(target).is_file():
        raise BadParameter(f"{target} is a file, and --prefix needs a directory")
    with Bar(units, wanted=stream != _TO_STANDARD_OUTPUT) as bar:
        consent = Consent(bar, given=yes, many=True)

        def place(source: Location) -> Destination:
            destination = stream or File(Path(target), source.key[listed.key.rfind("/") + 1 :])
            consent.require(destination)
            return destination

        batch = Batch(server, wishes, 1 if stream and stream.keeps_order else workers, bar)
        files = _files_under(server, listed)
        batch.run((each for each in files if not glob or glob.matches(each.key)), place)
    tally = batch.tally
    if not tally.objects + tally.failed:
        raise CommandError(f"there is no object under {under}")
    facts = format_size(tally.bytes, units)
    facts += f", {batch.verified:,} verified" if wishes.checksum else ""
    report = note if stream == _TO_STANDARD_OUTPUT else say
    report(f"Got {count_of(tally.objects, 'object')} from {under} ({facts})")
    if tally.failed:
        raise CommandError(f"{count_of(tally.failed, 'object')} failed")


def _files_under(server: Server, under: Location) -> Iterator[Location]:
    for key, size in list_objects(server, under):
        if size or not key.endswith("/"):  # or else it only marks a folder
            yield Location(under.bucket, key)
