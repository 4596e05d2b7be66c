"""Which `WARMGET_*` variable stands for which setting."""

import difflib
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from proxy.config.parsers import parse_access_key, parse_secret
from proxy.config.schema import dotted_keys
from proxy.config.settings import KeySettings, Settings
from proxy.errors import StartError
from proxy.freshness.properties import NAMES
from proxy.values import nearest, under

CONFIG_VARIABLE = "WARMGET_CONFIG"
ACCESS_KEY_VARIABLE = "WARMGET_ACCESS_KEY"
SECRET_KEY_VARIABLE = "WARMGET_SECRET_KEY"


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
_KNOWN = [CONFIG_VARIABLE, ACCESS_KEY_VARIABLE, SECRET_KEY_VARIABLE, *_KEY_OF]
# A key that was ignored would leave access open, so whatever looks like one is refused.
_SETTING_PREFIXES = (
    *{f"WARMGET_{key.partition('.')[0].upper()}_" for key in _KEYS},
    *("WARMGET_KEYS_", "WARMGET_ACCESS_KEY", "WARMGET_SECRET_ACCESS_KEY"),
)
# Kubernetes sets these in every pod for each Service, such as `warmget` or `warmget-cache`.
_SERVICE_LINK = re.compile(r"_(SERVICE_HOST|SERVICE_PORT\w*|PORT|PORT_[0-9]+_\w+)$")


def overrides_in(environment: Mapping[str, str]) -> Iterator[Override]:
    """The settings that variables give. An empty variable counts as unset."""
    for name, value in environment.items():
        if value and _is_misspelt(name):
            guess = nearest(name, _KNOWN)
            raise StartError(f"{name}: unknown variable; the nearest is {guess}")
    for name, key in _KEY_OF.items():
        if environment.get(name):
            yield Override(name, key, environment[name])
    if admin := key_in(environment):
        table = {"access_key": admin.access_key, "secret_key": admin.secret_key, "admin": True}
        yield Override(ACCESS_KEY_VARIABLE, "keys.environment", table)


def key_in(environment: Mapping[str, str]) -> KeySettings | None:
    """The admin key that a server accepts, and that the other commands sign with."""
    access_key, secret_key = map(environment.get, (ACCESS_KEY_VARIABLE, SECRET_KEY_VARIABLE))
    if not (access_key or secret_key):
        return None
    if not (access_key and secret_key):
        raise StartError(f"set both {ACCESS_KEY_VARIABLE} and {SECRET_KEY_VARIABLE}, or neither")
    try:
        with under(ACCESS_KEY_VARIABLE):
            access_key = parse_access_key(access_key)
        with under(SECRET_KEY_VARIABLE):
            return KeySettings(access_key, parse_secret(secret_key), admin=True)
    except ValueError as error:
        raise StartError(str(error)) from None


def _is_misspelt(name: str) -> bool:
    """Users' own scripts share our prefix, so a name is refused only if it looks like a setting."""
    if not name.startswith("WARMGET_") or name in _KNOWN or _SERVICE_LINK.search(name):
        return False
    return name.startswith(_SETTING_PREFIXES) or bool(
        difflib.get_close_matches(name, _KNOWN, cutoff=0.92)
    )
