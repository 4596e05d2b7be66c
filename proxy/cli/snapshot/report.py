"""What is said of a snapshot."""

from typing import Any

from proxy.cli.output import Units, count_of, format_size, format_time, print_table, say
from proxy.cli.urls import Location


def say_made(made: Any, verb: str, units: Units) -> None:
    info = made["snapshot"]
    contents = f"{count_of(info['objects'], 'object')}, {format_size(info['bytes'], units)}"
    if made["is_new"]:
        say(f"{verb} snapshot {info['name']}: {contents}")
    else:
        say(f"Snapshot {info['name']} exists already, with the same contents: {contents}")


def print_list(snapshots: list[Any], units: Units) -> None:
    rows = [["NAME", "OBJECTS", "SIZE", "CACHED", "PINNED", "CREATED", "PREFIXES"]]
    for info in snapshots:
        sizes = f"{info['objects']:,}", format_size(info["bytes"], units), _share(info)
        pinned, created = _yes_or_no(info["pinned"]), format_time(info["created_at"])
        rows.append([info["name"], *sizes, pinned, created, _scope(info)])
    print_table(rows)


def print_one(info: Any, units: Units) -> None:
    cached = count_of(info["cached_objects"], "object"), format_size(info["cached_bytes"], units)
    rows = {
        "name": info["name"],
        "prefixes": _scope(info),
        "created": format_time(info["created_at"]),
        "as of": info["as_of"] or "-",
        "objects": f"{info['objects']:,}",
        "size": format_size(info["bytes"], units),
        "with a version id": f"{info['versioned_objects']:,}",
        "cached": f"{', '.join(cached)} ({_share(info)})",
        "pinned": _yes_or_no(info["pinned"]),
        "used by": ", ".join(info["used_by"]) or "-",
        "digest": info["digest"],
    }
    print_table(rows.items())


def _scope(info: Any) -> str:
    return " ".join(str(Location(info["bucket"], prefix)) for prefix in info["prefixes"])


def _share(info: Any) -> str:
    if info["cached_objects"] is None:
        return "-"
    unit = "bytes" if info["bytes"] else "objects"
    return f"{100 * info[f'cached_{unit}'] // info[unit] if info[unit] else 100}%"


def _yes_or_no(value: bool) -> str:
    return "yes" if value else "no"
