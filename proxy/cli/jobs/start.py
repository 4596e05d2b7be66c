"""`warmget prefetch`, `evict` and `cp`."""

from collections.abc import Mapping
from typing import Annotated

from typer import BadParameter, Option

from proxy.cli.arguments import (
    DEFAULT_ENDPOINT,
    CaFile,
    Endpoint,
    Latest,
    Objects,
    Prefix,
    SizeUnits,
    Wait,
    location_argument,
    prefix_of,
    size_option,
)
from proxy.cli.control import ControlClient, client_for
from proxy.cli.jobs import report
from proxy.cli.jobs.selection import FromFile, KeyList, Selection, Template
from proxy.cli.output import Units, say, warn
from proxy.cli.urls import Location

DryRun = Annotated[bool, Option("--dry-run", help="Print what would be done, and change nothing.")]
NumWorkers = Annotated[int | None, Option(metavar="N", min=1, help="Objects to work on at once.")]
BlobThreshold = Annotated[
    int | None, size_option("Objects of this size or more download as parallel ranges.")
]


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
) -> None:
    """Bring objects into the cache, skipping those that are there.

    For example: warmget prefetch s3://data/train/ --num-workers 64 --wait
    """
    selection = Selection(source, prefix, key_list, template, from_file)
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
    _run(client_for(endpoint, ca_file), "prefetch", selection, options, dry_run, wait, units)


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
) -> None:
    """Drop objects from the cache. The origin is not touched.

    For example: warmget evict s3://data/train/ --wait
    """
    selection = Selection(source, prefix, key_list, template, from_file)
    options = {"keep_md": keep_md, "num_workers": num_workers}
    _run(client_for(endpoint, ca_file), "evict", selection, options, dry_run, wait, units)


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
) -> None:
    """Copy objects to another bucket, or make the cache mirror one.

    With --sync and the same bucket twice, it adds, refreshes and prunes cached copies, and writes
    nothing to the origin.

    For example: warmget cp s3://data s3://data --prefix train/ --sync
    """
    selection = Selection(source, prefix, key_list, template, from_file)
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
    _run(client_for(endpoint, ca_file), "cp", selection, options, dry_run, wait, units)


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
    dry_run: bool,
    wait: bool,
    units: Units,
) -> None:
    given = {name: value for name, value in options.items() if value is not None}
    request = {"kind": kind, **selection.fields(client), **given}
    if dry_run:
        report.print_plan(client.dry_run(request), units)
        return
    job = client.start_job(request)
    say(f"Started job {job['id']} on {report.scope_of(job)}")
    if wait:
        job = report.wait_for(client, job, units)
        report.say_state(job, units)
        report.list_first_failures(client, job)
        report.require_success(job)
    else:
        say(f"To watch it: warmget show job {job['id']}")
        for warning in job["warnings"]:
            warn(warning)
