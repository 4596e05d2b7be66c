"""A cache directory, opened for the life of a server. Each worker opens a `Store` on it."""

import contextlib
import logging
import sqlite3
from pathlib import Path

from proxy.config.settings import CacheSettings
from proxy.errors import StartError
from proxy.store import doubts, schema
from proxy.store.directory import CacheDirectory
from proxy.store.epochs import EpochPolicy
from proxy.store.files import ObjectFiles
from proxy.store.locks import Locks
from proxy.store.pins import PinFile
from proxy.store.policy import Policy
from proxy.store.recency import Recency
from proxy.store.shared import Cell, Shared

log = logging.getLogger(__name__)

_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_POLICIES: dict[str, type[Policy]] = {"epoch": EpochPolicy, "lru": Policy}


class Volume:
    def __init__(self, settings: CacheSettings) -> None:
        self.settings = settings
        self.directory = CacheDirectory(settings.dir)
        self.files = ObjectFiles(self.directory.objects)
        self.shared = Shared()
        self.locks = Locks()
        self.recency = Recency()
        self.policy = _POLICIES[settings.policy](self.recency)
        try:
            self.pins = PinFile(self.directory.pins)
            self._recover()
        except BaseException as error:
            self._release()
            if isinstance(error, OSError | sqlite3.Error):
                raise StartError(f"cannot open {self.directory.index}: {error}") from error
            raise

    def connect(self) -> sqlite3.Connection:
        return schema.connect(self.directory.index, self.settings.size)

    def replace_index(self, reason: object) -> None:
        """Set the index and its objects aside. No other thread or worker may be writing."""
        log.warning(
            "THE CACHE STARTS EMPTY: its index %s is unusable (%s). Properties and pins are kept.",
            self.directory.index,
            reason,
        )
        self._create_index()
        with contextlib.closing(self.connect()) as db:
            self._note_start(db)
        self.shared.cells[Cell.INDEX_EPOCH] += 1
        self.shared.restamp_all()

    def close(self) -> None:
        """Call once every worker has stopped."""
        with (
            contextlib.suppress(sqlite3.Error),  # the next start then takes it for a crash
            contextlib.closing(self.connect()) as db,
        ):
            db.execute("PRAGMA synchronous = FULL")
            if self.shared.cells[Cell.DEGRADED]:
                until = max(self.shared.now(), self.shared.cells[Cell.DOUBTED_UNTIL])
                doubts.trust_only_after(db, until)
            db.execute("DELETE FROM state WHERE name = 'running_in_boot'")
        self._release()

    def _release(self) -> None:
        self.locks.close()
        self.directory.release()

    def _create_index(self) -> None:
        self.directory.discard_contents()
        schema.create(self.directory.index)

    def _recover(self) -> None:
        if not self.directory.index.exists():
            self._create_index()
        try:
            with contextlib.closing(self.connect()) as db:
                schema.check_format(db, self.directory.index)
                self._resume(db)
                self._note_start(db)
        except sqlite3.Error as error:
            if not schema.is_damage(error):
                raise
            self.replace_index(error)

    def _resume(self, db: sqlite3.Connection) -> None:
        now = self.shared.now()
        state = dict(db.execute("SELECT name, value FROM state"))
        trusted_after = state.get("trusted_after", 0)
        if state.get("running_in_boot", _boot_id()) != _boot_id():
            # The machine went down under the last server, and the index may have lost its last
            # commits. One of them may have dropped an object that a client then overwrote.
            log.warning("the machine stopped uncleanly: each object is validated before its use")
            trusted_after = max(trusted_after, now)
        if self.directory.lost_change.exists():
            log.warning("the disk failed to record a change: objects are validated before use")
            trusted_after = now + doubts.UNKNOWN_OUTCOME_NS  # a write may still be under way
        doubts.trust_only_after(db, trusted_after)
        self.directory.lost_change.unlink(missing_ok=True)
        self.shared.cells[Cell.TRUSTED_AFTER] = trusted_after
        doubts.abandon(db, now)
        (tick,) = db.execute("SELECT max(used_at) FROM entries WHERE NOT pinned").fetchone()
        self.recency.resume(tick or 0)

    @staticmethod
    def _note_start(db: sqlite3.Connection) -> None:
        db.execute("PRAGMA synchronous = FULL")
        db.execute("REPLACE INTO state VALUES ('running_in_boot', ?)", (_boot_id(),))


def _boot_id() -> str:
    return _BOOT_ID.read_text().strip()
