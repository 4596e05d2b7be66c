"""`warmget bucket props set|show|reset`."""

import json
from typing import Annotated, Any

import typer

from proxy.cli.arguments import DEFAULT_ENDPOINT, AsJson, Bucket, CaFile, Endpoint
from proxy.cli.control import client_for
from proxy.cli.output import print_json, print_table
from proxy.values import nearest

app = typer.Typer(help="Show and change how a bucket is validated.", no_args_is_help=True)


@app.command("set")
def set_props(
    bucket: Bucket,
    words: Annotated[
        list[str], typer.Argument(metavar="NAME=VALUE", help="Or NAME VALUE; one or more.")
    ],
    as_json: AsJson = False,
    endpoint: Endpoint = DEFAULT_ENDPOINT,
    ca_file: CaFile = None,
) -> None:
    """Set properties. They apply to the next request, and outlast a restart.

    For example: warmget bucket props set s3://data versioning.synchronize=true
    """
    _print(client_for(endpoint, ca_file).set_props(bucket, _pair_up(words)), as_json)


@app.command("show")
def show_props(
    bucket: Bucket,
    prefix: Annotated[
        str, typer.Argument(metavar="PREFIX", help="Only the names that start with this.")
    ] = "",
    as_json: AsJson = False,
    endpoint: Endpoint = DEFAULT_ENDPOINT,
    ca_file: CaFile = None,
) -> None:
    """Show the properties in force, and which were set at run time."""
    answer = client_for(endpoint, ca_file).show_props(bucket)
    chosen = {name: value for name, value in answer["props"].items() if name.startswith(prefix)}
    if not chosen:
        guess = nearest(prefix, answer["props"])
        raise typer.BadParameter(f"no property starts with {prefix!r}; the nearest is {guess}")
    _print(answer | {"props": chosen}, as_json)


@app.command("reset")
def reset_props(
    bucket: Bucket,
    as_json: AsJson = False,
    endpoint: Endpoint = DEFAULT_ENDPOINT,
    ca_file: CaFile = None,
) -> None:
    """Forget what was set at run time. The config file's values apply again."""
    _print(client_for(endpoint, ca_file).reset_props(bucket), as_json)


def _pair_up(words: list[str]) -> dict[str, str]:
    """The values stay text: the server knows their types, and may be newer than this command."""
    values = {}
    remaining = (word for word in words if word != "=")
    for word in remaining:
        name, _, value = word.partition("=")
        values[name] = value or next(remaining, "")
        if not values[name]:
            raise typer.BadParameter(f"{name!r} has no value; write NAME=VALUE or NAME VALUE")
    return values


def _print(answer: Any, as_json: bool) -> None:
    if as_json:
        print_json(answer)
        return
    rows = [("PROPERTY", "VALUE", "")] + [
        (name, _spell(value), "(set at run time)" if name in answer["set_at_run_time"] else "")
        for name, value in sorted(answer["props"].items())
    ]
    print_table(rows)


def _spell(value: object) -> str:
    """As `set` would take it back."""
    return value if isinstance(value, str) else json.dumps(value).removesuffix(".0")
