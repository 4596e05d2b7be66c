"""`warmget pin`, `unpin` and `show pins`."""

from typing import Annotated

from proxy.cli.arguments import (
    DEFAULT_ENDPOINT,
    AsJson,
    CaFile,
    Endpoint,
    location_argument,
    warn_of_glob,
)
from proxy.cli.control import client_for
from proxy.cli.output import print_json, say
from proxy.cli.urls import Location

_Prefix = Annotated[Location, location_argument("BUCKET[/PREFIX]")]


def pin(under: _Prefix, endpoint: Endpoint = DEFAULT_ENDPOINT, ca_file: CaFile = None) -> None:
    """Keep a prefix's objects from being evicted to make room.

    It covers those that are cached now and those that come later. It fetches nothing: use prefetch.
    """
    warn_of_glob(under)
    client_for(endpoint, ca_file).pin(under)
    say(f"Pinned {under}")


def unpin(under: _Prefix, endpoint: Endpoint = DEFAULT_ENDPOINT, ca_file: CaFile = None) -> None:
    """Remove a pin. Its objects stay cached until their room is needed."""
    client_for(endpoint, ca_file).unpin(under)
    say(f"Unpinned {under}")


def show_pins(
    as_json: AsJson = False, endpoint: Endpoint = DEFAULT_ENDPOINT, ca_file: CaFile = None
) -> None:
    """List the pinned prefixes."""
    answer = client_for(endpoint, ca_file).list_pins()
    if as_json:
        print_json(answer)
        return
    for found in answer["pins"]:
        say(str(Location(found["bucket"], found["prefix"])))
