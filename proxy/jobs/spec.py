"""What a job is asked to do."""

from collections.abc import Mapping
from typing import Any, Literal

import msgspec

from proxy.errors import RequestError
from proxy.origin.protocol import MAX_KEY_BYTES

_MAXIMA = {"num_workers": 1024, "blob_threshold": 2**62, "idle_timeout": 10**7}
# The default `num_workers` of a following job, which must outrun all of its readers together.
_FOLLOWING_WORKERS = 64
_SELECTORS = ("prefix", "keys", "key_list", "template", "glob")
_KINDS_BY_FIELD = {
    "latest": ("prefetch", "cp"),
    "blob_threshold": ("prefetch", "cp"),
    "snapshot": ("prefetch",),
    "follow": ("prefetch",),
    "keep_md": ("evict",),
    **dict.fromkeys(("to_bucket", "to_prefix", "sync", "delete_remote"), ("cp",)),
}


class InvalidJobError(RequestError):
    def __init__(self, message: str) -> None:
        super().__init__(400, "InvalidJob", message)


class JobSpec(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    kind: Literal["prefetch", "evict", "cp"]
    bucket: str
    prefix: str = ""
    keys: list[str] | None = None
    key_list: str | None = None
    template: str | None = None
    dry_run: bool = False
    num_workers: int = 32
    latest: bool = False
    blob_threshold: int = 2**26
    keep_md: bool = False
    to_bucket: str = ""
    to_prefix: str = ""
    sync: bool = False
    delete_remote: bool = False
    snapshot: str = ""  # a prefetch takes its objects from this one, and no others
    follow: bool = False  # keep a window ahead of clients who read the keys in this order
    window: int = 0  # in bytes; zero leaves it to the server
    idle_timeout: int = 900  # a following job expires after this many seconds without a read
    glob: str = ""

    @property
    def writes(self) -> bool:
        """Whether it is a copy to another place. One onto itself only fills the cache."""
        return self.kind == "cp" and (self.to_bucket != self.bucket or bool(self.to_prefix))

    def summary(self) -> dict[str, Any]:
        """The fields that differ from their defaults, less a list that may be long."""
        return dict(msgspec.to_builtins(msgspec.structs.replace(self, keys=None)))


def parse_spec(document: Mapping[str, Any]) -> JobSpec:
    try:
        msgspec.json.encode(document)
        spec = msgspec.convert(document, JobSpec)
    except (msgspec.ValidationError, OverflowError, RecursionError) as error:
        raise InvalidJobError(f"{error}.") from None
    except UnicodeError:
        raise InvalidJobError("The request has text that is not valid Unicode.") from None
    for name, most in _MAXIMA.items():
        if not 1 <= getattr(spec, name) <= most:
            raise InvalidJobError(f"{name} must be a number from 1 to {most:,}.")
    given = msgspec.to_builtins(spec)
    if sum(name in given for name in _SELECTORS) > 1:
        raise InvalidJobError(f"Give at most one of {', '.join(_SELECTORS)}.")
    for name, kinds in _KINDS_BY_FIELD.items():
        if name in given and spec.kind not in kinds:
            raise InvalidJobError(f"{name} does not apply to {spec.kind}.")
    if spec.snapshot and spec.latest:
        raise InvalidJobError("Give snapshot or latest, and not both.")
    if spec.kind == "cp" and not spec.to_bucket:
        raise InvalidJobError("A copy needs to_bucket.")
    if spec.delete_remote and not (spec.sync and spec.writes):
        raise InvalidJobError("delete_remote needs sync, and a destination other than the source.")
    for key in spec.keys or ():
        check_key(key)
    if spec.glob:
        check_key(spec.glob)
    _check_following(spec, given)
    if spec.follow and "num_workers" not in document:
        return msgspec.structs.replace(spec, num_workers=_FOLLOWING_WORKERS)
    return spec


def _check_following(spec: JobSpec, given: Mapping[str, Any]) -> None:
    for name in ("window", "idle_timeout"):
        if name in given and not spec.follow:
            raise InvalidJobError(f"{name} needs follow.")
    if spec.window < 0:
        raise InvalidJobError("window must be a number of bytes, or 0 for the default.")
    if spec.follow and spec.dry_run:
        raise InvalidJobError("Give follow or dry_run, and not both.")


def check_key(key: str) -> None:
    if not 0 < len(key.encode()) <= MAX_KEY_BYTES:
        raise InvalidJobError(f"A key has from 1 to {MAX_KEY_BYTES} bytes, unlike {key[:40]!r}.")
