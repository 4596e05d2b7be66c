"""Putting files out of the page cache."""

import os


def drop_pages(*paths):
    for path in paths:
        with path.open("rb") as file:
            os.fsync(file.fileno())  # only clean pages can go
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
