"""`warmget show object` and `show stats`."""

from typing import Annotated, Any

from typer import Argument

from proxy.cli import columns
from proxy.cli.arguments import DEFAULT_ENDPOINT, AsJson, CaFile, Endpoint, SizeUnits, checked_by
from proxy.cli.control import client_for
from proxy.cli.errors import CommandError
from proxy.cli.output import Units, format_size, print_json, print_table, say
from proxy.cli.urls import Location, parse_object

_STATS_HEADING = ("BUCKET", "READS", "HIT RATE", "SERVED", "SAVED", "FETCHED", "OBJECTS", "ON DISK")


def show_object(
    location: Annotated[
        Location,
        Argument(
            metavar="BUCKET/KEY", help="Such as s3://data/a.tar.", parser=checked_by(parse_object)
        ),
    ],
    props: columns.Props = None,
    as_json: AsJson = False,
    units: SizeUnits = Units.IEC,
    endpoint: Endpoint = DEFAULT_ENDPOINT,
    ca_file: CaFile = None,
) -> None:
    """Show the cache's own record of an object. The origin is not asked."""
    chosen = columns.choose(props or "all", columns.OF_RECORD)
    record = client_for(endpoint, ca_file).record_of(location)
    if record is None:
        raise CommandError(f"{location} is not cached")
    if as_json:
        print_json(record if props is None else columns.only(list(chosen.values()), record))
        return
    rows = [(name, columns.spell(field, record, units)) for name, field in chosen.items()]
    print_table([("PROPERTY", "VALUE"), *rows])


def show_stats(
    as_json: AsJson = False,
    units: SizeUnits = Units.IEC,
    endpoint: Endpoint = DEFAULT_ENDPOINT,
    ca_file: CaFile = None,
) -> None:
    """Show each bucket's hit rate and bytes saved since the server started, and its use of disk."""
    stats = client_for(endpoint, ca_file).stats()
    if as_json:
        print_json(stats)
        return
    named = [*sorted(stats["buckets"].items()), ("(total)", stats["total"])]
    print_table([_STATS_HEADING, *(_stats_row(name, each, units) for name, each in named)])
    say(f"The cache has room for {format_size(stats['capacity'], units)}")


def _stats_row(name: str, stats: Any, units: Units) -> list[str]:
    return [
        name,
        f"{stats['requests']:,}",
        "-" if stats["hit_rate"] is None else f"{stats['hit_rate']:.1%}",
        *(format_size(stats[f"bytes_{how}"], units) for how in ("served", "saved", "fetched")),
        f"{stats['objects']:,}",
        format_size(stats["disk_bytes"], units),
    ]
