"""Whether the disk works. While it does not, nothing new is stored and reads use the origin."""

import logging
import sqlite3

from proxy.errors import DiskError
from proxy.store.model import schema
from proxy.store.model.entry import DamagedRowError
from proxy.store.model.write_fence import FOREVER
from proxy.store.shared.memory import Cell, Shared

log = logging.getLogger(__name__)

DISK_FAILURES = (OSError, sqlite3.Error, DamagedRowError)


class Health:
    def __init__(self, shared: Shared) -> None:
        self._shared = shared
        self._cells = shared.cells
        # Why the index must be replaced, and the index generation in which that was found.
        self.damage: tuple[str, int] | None = None

    @property
    def degraded(self) -> bool:
        return bool(self._cells[Cell.DEGRADED])

    @property
    def needs_probe(self) -> bool:
        """Both are checked, because distrust may begin just as a probe clears `degraded`."""
        return self.degraded or self.distrustful

    def failed(self, cause: Exception) -> DiskError:
        if not self.degraded:
            log.error("the cache's disk is failing, so reads go to the origin: %s", cause)
        self._cells[Cell.DEGRADED] = 1
        if isinstance(cause, DamagedRowError) or schema.is_damage(cause):
            self.damage = str(cause), self._cells[Cell.INDEX_GENERATION]
        return DiskError(cause)

    def distrust_everything(self, at_least_until: int = 0) -> None:
        """Validate every read until the disk works, since a stale entry may have survived."""
        self._cells[Cell.DOUBTED_UNTIL] = max(self._cells[Cell.DOUBTED_UNTIL], at_least_until)
        self._cells[Cell.DEGRADED] = 1
        self._cells[Cell.TRUSTED_AFTER] = FOREVER
        self._shared.restamp_all()

    @property
    def distrustful(self) -> bool:
        return self._cells[Cell.TRUSTED_AFTER] == FOREVER

    def recovered(self, trusted_after: int | None) -> None:
        if trusted_after is not None:
            self._cells[Cell.TRUSTED_AFTER] = trusted_after
        self._cells[Cell.DEGRADED] = 0
        log.info("the cache's disk works again")
