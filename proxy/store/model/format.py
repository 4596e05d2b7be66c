"""Which format this release writes, and how a cache of ours is recognised."""

from pathlib import Path

from proxy.errors import StartError

FORMAT = 2
# SQLite keeps this in the index's header, by which we know a cache that has lost its marker.
APPLICATION_ID = b"warm"


def refuse_newer_format(path: Path, found: int) -> None:
    if found > FORMAT:
        raise StartError(
            f"{path} has format {found}, and this warmget reads up to format {FORMAT}; "
            "upgrade warmget, or give another cache directory"
        )
