"""Checking the cache directory, without making or changing anything in it."""

import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from proxy.cli.doctor.finding import Finding, failure, fine, refusal, warning
from proxy.cli.output import format_size
from proxy.config.settings import CacheSettings
from proxy.errors import StartError
from proxy.store.disk.directory import CacheDirectory

_ELSEWHERE = "give another directory with --cache-dir"


def is_in_use(root: Path) -> bool:
    return isinstance(getattr(_objection(root), "__context__", None), BlockingIOError)


def check_disk(settings: CacheSettings) -> Iterator[Finding]:
    root = settings.dir.absolute()
    nearest = next(path for path in (root, *root.parents) if os.path.lexists(path))
    if not os.path.isdir(nearest):
        yield failure(f"{nearest} is not a directory", _ELSEWHERE)
    elif not os.access(nearest, os.W_OK | os.X_OK):
        owner = nearest.stat().st_uid
        yield failure(
            f"user {os.geteuid()} cannot write to {nearest}, which belongs to user {owner}",
            f"mount it read-write and chown it (in Kubernetes, set fsGroup), or {_ELSEWHERE}",
        )
    else:
        yield _check_owner(root)
        yield _check_room(root, shutil.disk_usage(nearest).free, settings.size)


def _check_owner(root: Path) -> Finding:
    if not root.exists():
        return fine(f"{root} can be created")
    if is_in_use(root):
        remedy = f"to start another, stop that one or {_ELSEWHERE}"
        return warning(f"a running server is using {root}", remedy)
    if objection := _objection(root):
        return refusal(objection, _ELSEWHERE)
    return fine(f"{root} is writable, and holds nobody else's files")


def _objection(root: Path) -> StartError | None:
    """What a server would say. Holding a directory that exists writes nothing to it."""
    try:
        if os.path.isdir(root):
            CacheDirectory(root).release()
    except StartError as error:
        return error
    return None


def _check_room(root: Path, free: int, size: int) -> Finding:
    room = free + _cached_bytes(root)
    text = f"the disk has room for {format_size(room)}, and the cache may take {format_size(size)}"
    if room >= size:
        return fine(text)
    return warning(text, "lower --cache-size to fit, or the cache will fill the disk")


def _cached_bytes(root: Path) -> int:
    """As of the index's last checkpoint: to read its log, SQLite would write beside it."""
    address = f"{(root / 'index.db').as_uri()}?mode=ro&immutable=1"
    try:
        with closing(sqlite3.connect(address, uri=True)) as index:
            return int(index.execute("SELECT total(charge) FROM usage").fetchone()[0])
    except sqlite3.Error:
        return 0
