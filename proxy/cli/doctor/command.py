"""`warmget doctor`."""

import asyncio
import inspect
import logging
from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any

import typer

from proxy.cli.arguments import location_argument
from proxy.cli.doctor.finding import Finding, Level, failure, fine
from proxy.cli.output import count_of, say
from proxy.cli.serve import serve, settings_from
from proxy.cli.urls import Location
from proxy.errors import StartError


def doctor(context: typer.Context, **_flags: object) -> None:
    """Check what `serve` would need, and say how to mend it.

    It takes the same flags, variables and file as `serve`, and changes nothing. Given a bucket,
    it tries a listing, a HEAD, a ranged GET and a versioned read there. The exit status is 1 if a
    check fails.
    """
    levels = []
    logging.disable()  # the findings say it better, and a provider's log may quote a secret
    try:
        for subject, findings in _examine(context.params):
            for level, text, remedy in findings:
                levels.append(level)
                say(f"{level:<5} {subject}: {text}")
                if remedy:
                    say(f"      mend: {remedy}")
    finally:
        logging.disable(logging.NOTSET)
    failures, warnings = levels.count(Level.FAILURE), levels.count(Level.WARNING)
    say(f"{count_of(failures, 'failure')}, {count_of(warnings, 'warning')}")
    raise typer.Exit(1 if failures else 0)


def _signature() -> inspect.Signature:
    """Typer reads the flags from that of `serve`, so the two commands cannot drift apart."""
    argument = location_argument("[s3://BUCKET[/PREFIX]]", "A bucket to try reading.")
    location = inspect.Parameter(
        "location",
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[Location | None, argument],
    )
    of_serve = inspect.signature(serve)
    return of_serve.replace(parameters=[*of_serve.parameters.values(), location])


doctor.__signature__ = _signature()  # type: ignore[attr-defined]


def _examine(flags: Mapping[str, Any]) -> Iterator[tuple[str, Iterable[Finding]]]:
    try:
        settings = settings_from(flags)
    except StartError as error:
        yield "config", [failure(str(error), "correct that, and run this again for the rest")]
        return
    yield "config", [fine("the settings are valid")]

    from proxy.cli.doctor.bucket import check_bucket
    from proxy.cli.doctor.disk import check_disk
    from proxy.cli.doctor.machine import check_descriptors, check_listener
    from proxy.cli.doctor.origins import check_origins

    yield "cache", check_disk(settings.cache)
    yield "listener", check_listener(settings)
    yield "descriptors", [check_descriptors(settings.limits)]
    if location := flags.get("location"):
        yield str(location), asyncio.run(check_bucket(settings, location))
    else:
        yield from asyncio.run(check_origins(settings)).items()
