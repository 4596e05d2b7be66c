"""`warmget show job` and `stop job`."""

import re
from collections.abc import Iterator
from typing import Annotated, Any

from typer import Argument, BadParameter

from proxy.cli.arguments import (
    DEFAULT_ENDPOINT,
    AsJson,
    CaFile,
    Endpoint,
    SizeUnits,
    Wait,
    checked_by,
)
from proxy.cli.control import client_for
from proxy.cli.jobs import report
from proxy.cli.output import Units, format_size, format_time, print_json, print_table, say


def _parse_job_id(text: str) -> str:
    if not re.fullmatch(r"[\w-]+", text.strip()):
        raise ValueError(f"{text!r} is not a job's id; `warmget show job` lists them")
    return text.strip()


def _job_argument(help_text: str) -> Any:
    return Argument(metavar="JOB_ID", help=help_text, parser=checked_by(_parse_job_id))


def show_job(
    job_id: Annotated[str | None, _job_argument("Without one, all jobs, newest first.")] = None,
    wait: Wait = False,
    as_json: AsJson = False,
    units: SizeUnits = Units.IEC,
    endpoint: Endpoint = DEFAULT_ENDPOINT,
    ca_file: CaFile = None,
) -> None:
    """Show a job's state, counts and failures, or list all jobs."""
    client = client_for(endpoint, ca_file)
    if job_id is None:
        if wait:
            raise BadParameter("--wait needs a JOB_ID")
        _print_jobs(client.list_jobs(), as_json, units)
        return
    job = client.show_job(job_id)
    if wait:
        job = report.wait_for(client, job, units)
    failures = list(client.failures(job_id))
    if as_json:
        print_json(job | {"failures": failures})
    else:
        print_table(_facts(job, units))
        _print_failures(failures, job["failed"])
    if wait:
        report.require_success(job)


def stop_job(
    job_id: Annotated[str, _job_argument("As `warmget show job` lists it.")],
    endpoint: Endpoint = DEFAULT_ENDPOINT,
    ca_file: CaFile = None,
) -> None:
    """Cancel a job. What it has done stays done."""
    report.say_state(client_for(endpoint, ca_file).stop_job(job_id), Units.IEC)


def _print_jobs(jobs: list[Any], as_json: bool, units: Units) -> None:
    if as_json:
        print_json(jobs)
        return
    heading = ["ID", "STATE", "STARTED", *map(str.upper, report.COUNTS), "BYTES", "OBJECTS"]
    rows = [
        [
            *(job["id"], job["state"], format_time(job["started_at"])),
            *(f"{job[name]:,}" for name in report.COUNTS),
            *(format_size(job["bytes"], units), report.scope_of(job)),
        ]
        for job in jobs
    ]
    print_table([heading, *rows])


def _facts(job: Any, units: Units) -> Iterator[tuple[str, str]]:
    advice = " (run it again to do what is left)" if job["state"] == "interrupted" else ""
    yield "id", job["id"]
    yield "objects", report.scope_of(job)
    yield "state", job["state"] + advice
    yield "started", format_time(job["started_at"])
    if job["ended_at"]:
        yield "ended", format_time(job["ended_at"])
    for name in ("total", *report.COUNTS):
        if job[name] is not None:
            yield name, f"{job[name]:,}"
    yield "bytes", format_size(job["bytes"], units)
    if follow := job.get("follow"):
        yield "place", f"{follow['place']:,}"
        yield "lead", report.lead_of(job, units)
        yield "window", format_size(follow["window"], units)
        yield "unread", f"{follow['unread']:,}"
    for warning in job["warnings"]:
        yield "warning", warning
    if job["error"]:
        yield "error", job["error"]


def _print_failures(failures: list[Any], count: int) -> None:
    if failures:
        say("")
        print_table([("FAILED", "REASON"), *((each["key"], each["reason"]) for each in failures)])
    if count > len(failures):
        say(f"The reasons of {count - len(failures):,} more were not kept.")
