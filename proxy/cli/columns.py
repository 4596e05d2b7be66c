"""What `--props` can ask for, of a listed object or of the cache's record of one."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from typer import BadParameter, Option

from proxy.cli.output import Units, format_size, format_time
from proxy.values import nearest

# By its name on the command line, the field of the server's answer that holds each.
_COMMON = {
    "name": "key",
    "size": "size",
    "cached": "cached",
    "version": "version",
    "etag": "etag",
    "cached-at": "cached_at",
    "checked-at": "checked_at",
}
OF_LISTING = _COMMON | {"modified": "last_modified"}
OF_DIFF = _COMMON | {"status": "status", "reason": "reason"}
OF_RECORD = _COMMON | {"checksum": "checksums", "source": "source", "custom": "headers"}

Props = Annotated[
    str | None, Option(metavar="A,B|all", help="What to show, such as size,version,etag.")
]


def choose(props: str, known: Mapping[str, str]) -> dict[str, str]:
    names = [name.strip().lower().replace("_", "-") for name in props.split(",") if name.strip()]
    if "all" in names or not names:
        return dict(known)
    for name in names:
        if name not in known:
            raise BadParameter(
                f"--props has no {name!r}; the nearest is {nearest(name, known)}, "
                f"of {', '.join(known)}"
            )
    return {name: known[name] for name in names}


def only(fields: Sequence[str], item: Any) -> dict[str, object]:
    return {field: item[field] for field in fields}


def spell(field: str, item: Any, units: Units) -> str:
    match field, item[field]:
        case _, None:
            return "-"
        case "size", size:
            return format_size(size, units)
        case "cached", False if item["cached_bytes"]:
            return f"partly ({100 * item['cached_bytes'] // max(item['size'], 1)}%)"
        case "cached", whole:
            return "yes" if whole else "no"
        case "cached_at" | "checked_at", seconds:
            return format_time(seconds)
        case _, dict(pairs):
            return ", ".join(f"{name}={value}" for name, value in pairs.items()) or "-"
        case _, value:
            return str(value)
