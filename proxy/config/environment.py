"""Which `WARMGET_*` variable stands for which setting."""

import difflib
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from proxy.config.schema import dotted_keys
from proxy.config.settings import Settings
from proxy.errors import StartError
from proxy.freshness.properties import NAMES
from proxy.values import nearest

CONFIG_VARIABLE = "WARMGET_CONFIG"


class Override(NamedTuple):
    """One setting given outside the file."""

    source: str  # the flag or variable, for messages
    key: str  # dotted, such as `cache.size`
    value: object


_KEYS = [
    *(key for key in dotted_keys(Settings) if "." in key),
    *(f"defaults.{name}" for name in NAMES),
]
# The short names, which mirror the flags, come last and so win over the long ones.
_KEY_OF = {f"WARMGET_{key.replace('.', '_').upper()}": key for key in _KEYS} | {
    "WARMGET_ORIGIN": "origin.url",
    "WARMGET_LISTEN": "server.listen",
    "WARMGET_WORKERS": "server.workers",
    "WARMGET_ALLOW_ANONYMOUS": "server.allow_anonymous",
}
_SECTION_PREFIXES = tuple({f"WARMGET_{key.partition('.')[0].upper()}_" for key in _KEYS})
# Kubernetes sets these in every pod for each Service, such as `warmget` or `warmget-cache`.
_SERVICE_LINK = re.compile(r"_(SERVICE_HOST|SERVICE_PORT\w*|PORT|PORT_[0-9]+_\w+)$")


def overrides_in(environment: Mapping[str, str]) -> Iterator[Override]:
    """The settings that variables give. An empty variable counts as unset."""
    for name, value in environment.items():
        if value and _is_misspelt(name):
            guess = nearest(name, [CONFIG_VARIABLE, *_KEY_OF])
            raise StartError(f"{name}: unknown variable; the nearest is {guess}")
    for name, key in _KEY_OF.items():
        if environment.get(name):
            yield Override(name, key, environment[name])


def _is_misspelt(name: str) -> bool:
    """Users' own scripts share our prefix, so a name is refused only if it looks like a setting."""
    known = [CONFIG_VARIABLE, *_KEY_OF]
    if not name.startswith("WARMGET_") or name in known or _SERVICE_LINK.search(name):
        return False
    return name.startswith(_SECTION_PREFIXES) or bool(
        difflib.get_close_matches(name, known, cutoff=0.92)
    )
