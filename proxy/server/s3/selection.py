"""Which part of a shard a read asks for, in AIStore's parameters. No I/O."""

from collections.abc import Mapping
from typing import NamedTuple

from proxy.archives.patterns import check_pattern
from proxy.errors import RequestError

PARAMETERS = ("archpath", "archregx", "archmode")


class Selection(NamedTuple):
    text: str
    mode: str = ""  # empty if the text is one member's name


def parse_selection(query: Mapping[str, str]) -> Selection | None:
    """None for the object itself. The SDK sends a parameter that it does not use empty."""
    name, pattern, mode = (query.get(parameter, "") for parameter in PARAMETERS)
    if name and (pattern or mode):
        raise RequestError(400, "InvalidArgument", "archpath cannot go with archregx or archmode.")
    if name:
        return Selection(name)
    if not (pattern or mode):
        return None
    check_pattern(pattern, mode)
    return Selection(pattern, mode)
