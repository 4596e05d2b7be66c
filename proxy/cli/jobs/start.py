"""`warmget prefetch`, `evict` and `cp`."""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

from typer import BadParameter, Option

from proxy.cli.arguments import (
    DEFAULT_ENDPOINT,
    CaFile,
    Endpoint,
    Latest,
    Objects,
    Prefix,
    RequireObjects,
    SizeUnits,
    Wait,
    location_argument,
    prefix_of,
    report_no_match,
    size_option,
)
from proxy.cli.control import ControlClient, client_for
from proxy.cli.jobs import report
from proxy.cli.jobs.matching import has_matched, matches_nothing, wait_for_a_match
from proxy.cli.jobs.selection import Column, FromFile, KeyList, Plain, Selection, Template
from proxy.cli.output import Units, say, warn
from proxy.cli.urls import Location

DryRun = Annotated[bool, Option("--dry-run", help="Print what would be done, and change nothing.")]
NumWorkers = Annotated[int | None, Option(metavar="N", min=1, help="Objects to work on at once.")]
BlobThreshold = Annotated[
    int | None, size_option("Objects of this size or more download as parallel ranges.")
]


class _Manner(NamedTuple):
    dry_run: bool
    waits: bool
    requires_objects: bool
    units: Units


def prefetch(
    source: Objects,
    prefix: Prefix = None,
    key_list: KeyList = None,
    template: Template = None,
    from_file: FromFile = None,
    latest: Latest = False,
    blob_threshold: BlobThreshold = None,
    num_workers: NumWorkers = None,
    dry_run: DryRun = False,
    wait: Wait = False,
    units: SizeUnits = Units.IEC,
    endpoint: Endpoint = DEFAULT_ENDPOINT,
    ca_file: CaFile = None,
    follow: Annotated[
        bool, Option("--follow", help="Stay ahead of clients who read the keys in this order.")
    ] = False,
    window: Annotated[
        int | None, size_option("With --follow, how far ahead. Jobs that run together share it.")
    ] = None,
    idle_timeout: Annotated[
        int | None,
        Option(metavar="SECONDS", min=1, help="With --follow, stop after this long with no read."),
    ] = None,
    column: Column = None,
    plain: Plain = False,
    require_objects: RequireObjects = False,
) -> None:
    """Bring objects into the cache, skipping those that are there.

    For example: warmget prefetch s3://data/train/ --num-workers 64 --wait
    """
    selection = Selection(source, prefix, key_list, template, from_file, column, plain)
    if not follow and (window, idle_timeout) != (None, None):
        raise BadParameter("--window and --idle-timeout need --follow")
    options = {
        "latest": latest,
        "blob_threshold": blob_threshold,
        "num_workers": num_workers,
        "follow": follow or None,
        "window": window,
        "idle_timeout": idle_timeout,
    }
    client = client_for(endpoint, ca_file)
    _run(client, "prefetch", selection, options, _Manner(dry_run, wait, require_objects, units))


def evict(
    source: Objects,
    prefix: Prefix = None,
    key_list: KeyList = None,
    template: Template = None,
    from_file: FromFile = None,
    keep_md: Annotated[
        bool, Option("--keep-md", "-k", help="Let a whole bucket keep its run-time properties.")
    ] = False,
    num_workers: NumWorkers = None,
    dry_run: DryRun = False,
    wait: Wait = False,
    units: SizeUnits = Units.IEC,
    endpoint: Endpoint = DEFAULT_ENDPOINT,
    ca_file: CaFile = None,
    column: Column = None,
    plain: Plain = False,
    require_objects: RequireObjects = False,
) -> None:
    """Drop objects from the cache. The origin is not touched.

    For example: warmget evict s3://data/train/ --wait
    """
    selection = Selection(source, prefix, key_list, template, from_file, column, plain)
    options = {"keep_md": keep_md, "num_workers": num_workers}
    client = client_for(endpoint, ca_file)
    _run(client, "evict", selection, options, _Manner(dry_run, wait, require_objects, units))


def cp(
    source: Objects,
    destination: Annotated[
        Location, location_argument("DESTINATION", "BUCKET, or BUCKET/FOLDER/ to go before keys.")
    ],
    prefix: Prefix = None,
    key_list: KeyList = None,
    template: Template = None,
    from_file: FromFile = None,
    sync: Annotated[
        bool, Option("--sync", help="Validate, and drop cached copies whose source is gone.")
    ] = False,
    delete_remote: Annotated[
        bool,
        Option("--delete-remote", help="With --sync, delete those at the remote destination too."),
    ] = False,
    latest: Latest = False,
    blob_threshold: BlobThreshold = None,
    num_workers: NumWorkers = None,
    dry_run: DryRun = False,
    wait: Wait = False,
    units: SizeUnits = Units.IEC,
    endpoint: Endpoint = DEFAULT_ENDPOINT,
    ca_file: CaFile = None,
    column: Column = None,
    plain: Plain = False,
    require_objects: RequireObjects = False,
) -> None:
    """Copy objects to another bucket, or make the cache mirror one.

    With --sync and the same bucket twice, it adds, refreshes and prunes cached copies, and writes
    nothing to the origin.

    For example: warmget cp s3://data s3://data --prefix train/ --sync
    """
    selection = Selection(source, prefix, key_list, template, from_file, column, plain)
    if delete_remote and not sync:
        raise BadParameter("--delete-remote needs --sync")
    options = {
        "to_bucket": destination.bucket,
        "to_prefix": _folder_of(destination, prefix_of(source, prefix)),
        "sync": sync,
        "delete_remote": delete_remote,
        "latest": latest,
        "blob_threshold": blob_threshold,
        "num_workers": num_workers,
    }
    client = client_for(endpoint, ca_file)
    _run(client, "cp", selection, options, _Manner(dry_run, wait, require_objects, units))


def _folder_of(destination: Location, source_prefix: str) -> str:
    """What goes before each key. `cp s3://a/x/ s3://b/x/` does not mean `x/x/`."""
    if destination.key in ("", source_prefix):
        return ""
    if not destination.key.endswith("/"):
        raise BadParameter(f"cp does not rename; to copy into a folder, write {destination}/")
    return destination.key


def _run(
    client: ControlClient,
    kind: str,
    selection: Selection,
    options: Mapping[str, object],
    manner: _Manner,
) -> None:
    given = {name: value for name, value in options.items() if value is not None}
    request = {"kind": kind, **selection.fields(client), **given}
    if manner.dry_run:
        job = report.print_plan(client.dry_run(request), manner.units)
    else:
        job = _start(client, request, manner)
    if matches_nothing(job):
        report_no_match(str(selection), is_required=manner.requires_objects, cached=kind == "evict")
    elif manner.requires_objects and not has_matched(job) and job["state"] != "running":
        report.require_success(job)


def _start(client: ControlClient, request: Mapping[str, object], manner: _Manner) -> Any:
    job = client.start_job(request)
    say(f"Started job {job['id']} on {report.scope_of(job)}")
    if manner.waits:
        job = report.wait_for(client, job, manner.units)
        report.say_state(job, manner.units)
        report.list_first_failures(client, job)
        report.require_success(job)
        return job
    say(f"To watch it: warmget show job {job['id']}")
    for warning in job["warnings"]:
        warn(warning)
    return wait_for_a_match(client, job, patiently=manner.requires_objects)
