"""Bringing a server's cache directory into the page cache, and putting it out."""

import os
import subprocess

from bench.checks import expect
from bench.machine import CORES
from bench.processes import Server


def drop_pages(server: Server, least_size: int) -> None:
    """With no least size, the index's files are dropped too. Only root could drop inodes."""
    assert server.folder is not None
    for path in server.folder.rglob("*"):
        if path.is_file() and path.stat().st_size >= least_size:
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def page_in(*caches: Server) -> None:
    """Read every file, since a host may reclaim pages that lay idle while the other was filled."""
    script = 'find "$0" -type f -print0 | xargs -0 -n 2000 -P 8 cat >/dev/null'
    for _ in range(2):  # the second pass is quick, and leaves the two equally recent
        readers = [subprocess.Popen(_on_all_cores(script, str(each.folder))) for each in caches]
        expect("exit statuses of the readers", {reader.wait() for reader in readers}, {0})


def _on_all_cores(script: str, argument: str) -> list[str]:
    return ["taskset", "-c", ",".join(map(str, CORES)), "sh", "-c", script, argument]
