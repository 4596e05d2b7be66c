"""What a route of AIStore's API is given. Whatever a route does not read, it refuses."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import msgspec
from aiohttp import web

from proxy.errors import RequestError
from proxy.server.ais.errors import unsupported
from proxy.server.api.call import ControlCall

_BUCKET_PARAMETERS = ("provider", "namespace")

Options = TypeVar("Options", bound=msgspec.Struct)


@dataclass(frozen=True, slots=True)
class AisCall(ControlCall):
    headers: dict[str, str]  # by lower-case name
    connection: bytes  # the Connection header, for an answer that is written to the wire
    bucket: str = ""  # by our name for it
    key: str = ""
    snapshot: str = ""  # the one whose endpoint it came by

    def about(self, bucket: str, key: str = "") -> Self:
        """Raises `RequestError` unless the caller may read it."""
        self.grant.require(bucket, key)
        return replace(self, bucket=bucket, key=key)

    def accept(self, *parameters: str) -> None:
        for name in self.query:
            if name not in (*_BUCKET_PARAMETERS, *parameters):
                raise unsupported(f"the parameter {name!r} in this call")


# Takes the call, and the value of its body's action.
Action = Callable[[AisCall, object], Awaitable[web.StreamResponse]]


def parse_options(value: object, kind: type[Options]) -> Options:
    """Go's clients send every field, so one that we do not know is refused only if it is set."""
    if not isinstance(value, dict | None):
        raise invalid("The action's value must be a JSON object.")
    given = {name: each for name, each in (value or {}).items() if each}
    if unknown := sorted(given.keys() - set(kind.__struct_encode_fields__)):
        raise unsupported(f"the option {unknown[0]!r} in this call")
    try:
        msgspec.json.encode(given)
        return msgspec.convert(given, kind, strict=False)
    except (msgspec.ValidationError, UnicodeError, OverflowError, RecursionError) as error:
        raise invalid(f"The action's value is not valid: {error}.") from None


def invalid(message: str) -> RequestError:
    return RequestError(400, "InvalidArgument", message)
