"""What must hold of the cache's disk between any two steps of a story."""

import contextlib
import errno
import os

from proxy.store.index.space import disk_cost
from tests.model.reference import BreachError
from tests.support.scrapes import scrape
from tests.support.waiting import PATIENCE, wait_until


def check_cap(world):
    if (used := world.disk_use()) > (cap := world.settings.cache.size):
        raise BreachError(f"over the cap: {used} bytes are on disk, of {cap}")


def check_charge(world):
    """A download may outlive its reader and hold room meanwhile, so this waits for it to end."""

    def figures():
        return scrape(world).total("disk_bytes"), _cost_of_files(world)

    try:
        wait_until(lambda: len(set(figures())) == 1, "nothing is in flight", PATIENCE)
    except AssertionError:
        raise BreachError(
            "{} bytes are charged for files that cost {}".format(*figures())
        ) from None


def _cost_of_files(world):
    total = 0
    for path in (world.settings.cache.dir / "objects").glob("*/*"):
        with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
            total += disk_cost(_bytes_outside_holes(file.fileno()))
    return total


def _bytes_outside_holes(fd):
    """`st_blocks` would also count the blocks in which the file system maps a sparse file."""
    total = stop = 0
    while True:
        try:
            start = os.lseek(fd, stop, os.SEEK_DATA)
        except OSError as error:
            if error.errno == errno.ENXIO:
                return total
            raise
        stop = os.lseek(fd, start, os.SEEK_HOLE)
        total += stop - start
