"""A small file of user data, with a copy in memory that workers share.

The disk is read once, at the start. So deleting the file under a running server loses nothing,
and no worker can put an older content back.
"""

import os
from pathlib import Path

from proxy.counters import shared_integers
from proxy.store.disk.directory import CacheDirectory, write_durably

# Successive contents alternate between two offsets, so a writer never touches the one being read.
_PLACE_BYTES = 2**32


class DurableFile:
    """Made before the workers fork. Any may read; those that write must take turns."""

    def __init__(self, directory: CacheDirectory, path: Path) -> None:
        self.path = path
        self._directory = directory
        self._edition = shared_integers(1)
        self._lengths = shared_integers(2)
        try:
            content = path.read_bytes()
        except FileNotFoundError:
            content = None
        self._copy = open(os.memfd_create(path.name), "rb", buffering=0)  # noqa: SIM115
        if content is not None:
            self._publish(content)

    def close(self) -> None:
        self._copy.close()

    @property
    def edition(self) -> int:
        """Changes with the content. Zero if there has never been any."""
        return self._edition[0]

    @property
    def is_missing(self) -> bool:
        return bool(self.edition) and not self.path.exists()

    def read(self) -> bytes:
        while True:
            edition = self.edition
            place = edition % 2
            content = os.pread(self._copy.fileno(), self._lengths[place], place * _PLACE_BYTES)
            if edition == self.edition:
                return content

    def write(self, content: bytes) -> None:
        self._directory.mark()
        write_durably(self.path, content)
        self._publish(content)

    def restore(self) -> None:
        """Write the file again if it was deleted under us."""
        if self.is_missing:
            self.write(self.read())

    def _publish(self, content: bytes) -> None:
        place = (self.edition + 1) % 2
        self._lengths[place] = os.pwrite(self._copy.fileno(), content, place * _PLACE_BYTES)
        self._edition[0] += 1
