"""What is said of a job, and the wait for its end."""

import time
from collections.abc import Iterable
from typing import Any

import typer

from proxy.cli.control import ControlClient
from proxy.cli.errors import CommandError
from proxy.cli.output import Units, count_of, format_size, note, say, warn
from proxy.cli.progress import Bar, Tally
from proxy.cli.urls import Location

COUNTS = ("done", "skipped", "failed", "pruned")

_POLL_SECONDS = 0.25
_FAILURES_SHOWN = 10
_INTERRUPTED_STATUS = 130


def scope_of(job: Any) -> str:
    request = job["request"]
    scope = request.get("prefix") or request.get("template") or request.get("glob") or ""
    source = Location(request["bucket"], scope)
    if not request.get("to_bucket"):
        return str(source)
    return f"{source} -> {Location(request['to_bucket'], request.get('to_prefix', ''))}"


def counts_of(job: Any, units: Units) -> str:
    counts = [f"{job[name]:,} {name}" for name in COUNTS if job[name] or name == "done"]
    text = ", ".join([*counts, format_size(job["bytes"], units)])
    if "follow" not in job:
        return text
    return f"{text}; readers at {job['follow']['place']:,} of {job['total']:,}"


def lead_of(job: Any, units: Units) -> str:
    """How far a following job is ahead of its readers."""
    follow = job["follow"]
    return f"{count_of(follow['lead'], 'key')} ({format_size(follow['lead_bytes'], units)})"


def seconds_of(job: Any) -> float:
    return float(max((job["ended_at"] or time.time()) - job["started_at"], 0))


def say_state(job: Any, units: Units) -> None:
    say(f"{job['id']} {job['state']} after {seconds_of(job):.1f}s: {counts_of(job, units)}")


def wait_for(client: ControlClient, job: Any, units: Units) -> Any:
    """The job, once it has ended. Its warnings are passed on as they come."""
    warned = 0
    try:
        with Bar(units) as bar:
            while True:
                for warning in job["warnings"][warned:]:
                    warn(warning)
                    warned += 1
                if job["state"] != "running":
                    return job
                handled = job["done"] + job["skipped"] + job["failed"]
                tally = Tally(handled, job["bytes"], job["failed"], job["total"])
                if follow := job.get("follow"):
                    tally.objects, tally.remark = follow["place"], f"lead {lead_of(job, units)}"
                bar.show(tally, seconds_of(job))
                job = client.show_job(job["id"], wait=_POLL_SECONDS)
    except KeyboardInterrupt:
        note(f"The job is still running. To cancel it: warmget stop job {job['id']}")
        raise typer.Exit(_INTERRUPTED_STATUS) from None


def list_first_failures(client: ControlClient, job: Any) -> None:
    for _, failure in zip(range(_FAILURES_SHOWN), client.failures(job["id"]), strict=False):
        warn(f"{failure['key']}: {failure['reason']}")
    if job["failed"] > _FAILURES_SHOWN:
        note(f"For more: warmget show job {job['id']}")


def require_success(job: Any) -> None:
    if job["error"]:
        raise CommandError(job["error"])
    if job["failed"]:
        raise CommandError(f"{count_of(job['failed'], 'object')} failed")
    if job["state"] != "finished":
        raise CommandError(f"the job was {job['state']}; run it again to do what is left")


def print_plan(lines: Iterable[Any], units: Units) -> Any:
    """A dry run's actions go to standard output. Its summary goes to standard error, and back."""
    for line in lines:
        if summary := line.get("summary"):
            for warning in summary["warnings"]:
                warn(warning)
            note(f"Dry run, nothing changed. The job would end with {counts_of(summary, units)}")
            require_success(summary)
            return summary
        size = "" if line["size"] is None else f" ({format_size(line['size'], units)})"
        reason = f": {line['reason']}" if line.get("reason") else ""
        say(f"{line['action']} {Location(line['bucket'], line['key'])}{size}{reason}")
    raise CommandError("the dry run was cut off")
