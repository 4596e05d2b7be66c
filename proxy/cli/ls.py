"""`warmget ls`."""

from itertools import chain, islice
from typing import Annotated

from typer import BadParameter, Option

from proxy.cli import columns
from proxy.cli.arguments import (
    DEFAULT_ENDPOINT,
    AsJson,
    CaFile,
    Endpoint,
    Objects,
    Prefix,
    RequireObjects,
    SizeUnits,
    glob_in,
    prefix_of,
    report_no_match,
)
from proxy.cli.control import client_for
from proxy.cli.jobs.selection import Selection
from proxy.cli.output import Units, print_json_array, print_table
from proxy.cli.urls import Location


def ls(
    source: Objects,
    prefix: Prefix = None,
    cached: Annotated[
        bool, Option("--cached", help="Only what is cached. The origin is not asked.")
    ] = False,
    not_cached: Annotated[
        bool, Option("--not-cached", help="Only what is not cached whole.")
    ] = False,
    diff: Annotated[
        bool, Option("--diff", help="Whether each cached copy changed or vanished, and why.")
    ] = False,
    props: columns.Props = None,
    no_headers: Annotated[bool, Option("--no-headers", "-H", help="Print no heading.")] = False,
    as_json: AsJson = False,
    units: SizeUnits = Units.IEC,
    endpoint: Endpoint = DEFAULT_ENDPOINT,
    ca_file: CaFile = None,
    require_objects: RequireObjects = False,
) -> None:
    """List objects, and whether they are cached.

    For example: warmget ls s3://data/train/ --cached --props size,version
    """
    if not_cached and (cached or diff):
        raise BadParameter("--not-cached goes with neither --cached nor --diff")
    view = "diff" if diff else "cached" if cached else "not-cached" if not_cached else "all"
    chosen = _columns(props, diff)
    glob = glob_in(source, prefix)
    under = Location(source.bucket, glob.prefix if glob else prefix_of(source, prefix))
    listed = client_for(endpoint, ca_file).list_objects(under, view)
    matching = (item for item in listed if glob is None or glob.matches(item["key"]))
    first = list(islice(matching, 1))
    items = chain(first, matching)
    fields = list(chosen.values())
    if as_json:
        print_json_array(items if props is None else (columns.only(fields, each) for each in items))
    else:
        rows = ([columns.spell(field, item, units) for field in fields] for item in items)
        print_table(rows if no_headers else chain([[name.upper() for name in chosen]], rows))
    if not first:
        selection = f"{Selection(source, prefix, None, None, None)}{' --not-cached' * not_cached}"
        report_no_match(selection, is_required=require_objects, cached=cached or diff)


def _columns(props: str | None, diff: bool) -> dict[str, str]:
    if diff:
        return columns.choose(f"name,{props or 'size'},status,reason", columns.OF_DIFF)
    return columns.choose(f"name,{props or 'size,cached'}", columns.OF_LISTING)
