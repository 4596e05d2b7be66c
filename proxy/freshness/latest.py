"""The spellings by which one request asks to be validated."""

from collections.abc import Mapping

from proxy.errors import RequestError
from proxy.values import parse_flag

# Ours and AIStore's. Neither is ever sent to the origin.
QUERY_NAMES = ("latest", "latest-ver")


def wants_latest(query: Mapping[str, str], cache_control: str) -> bool:
    """Whether any spelling asks for it: a false word turns off its own flag, and no other."""
    wanted = bool(cache_control) and _has_no_cache(cache_control)
    for name in QUERY_NAMES:
        if name in query:
            wanted |= _is_on(name, query[name])
    return wanted


def _has_no_cache(cache_control: str) -> bool:
    return any(part.strip() == "no-cache" for part in cache_control.lower().split(","))


def _is_on(name: str, value: str) -> bool:
    try:
        return not value or parse_flag(value)
    except ValueError:
        raise RequestError(
            400,
            "InvalidArgument",
            f"The query parameter {name} must be true, false or empty.",
            details={"ArgumentName": name, "ArgumentValue": value},
        ) from None
