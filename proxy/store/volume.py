"""A cache directory, opened for the life of a server. Each worker opens a `Store` on it."""

import contextlib
import logging
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

from proxy.config.settings import CacheSettings
from proxy.errors import StartError
from proxy.store.disk import migration
from proxy.store.disk.crash_token import CrashToken
from proxy.store.disk.directory import CacheDirectory
from proxy.store.disk.durable_file import DurableFile
from proxy.store.disk.files import ObjectFiles
from proxy.store.disk.health import Health
from proxy.store.eviction.epochs import EpochPolicy
from proxy.store.eviction.pins import PinFile
from proxy.store.eviction.policy import Policy
from proxy.store.model import schema, write_fence
from proxy.store.shared.followers import Followers
from proxy.store.shared.locks import Locks
from proxy.store.shared.memory import Cell, Shared
from proxy.store.shared.observed import Observed
from proxy.store.shared.recency import Recency
from proxy.store.small.records import SmallRecords
from proxy.store.snapshots.registry import Snapshots
from proxy.store.validity import Validity

log = logging.getLogger(__name__)

_POLICIES: dict[str, type[Policy]] = {"epoch": EpochPolicy, "lru": Policy}
# The most that a cache of the default size takes of the room that its disk has.
_DISK_SHARE = 0.8


class Volume:
    def __init__(self, settings: CacheSettings, *, is_shared: bool = True) -> None:
        """`is_shared` says whether several workers may use it."""
        self.settings = settings
        self.shared = Shared()
        self.recency = Recency()
        self.followers = Followers()
        self.observed = Observed()
        self.policy = _POLICIES[settings.policy](self.recency)
        self._cells = self.shared.cells
        self._disk_size = settings.size
        self._stopped_at: int | None = None  # when the last run stopped, if it did so cleanly
        with contextlib.ExitStack() as held:
            self.directory = directory = CacheDirectory(settings.dir)
            self._root = str(directory.root)
            held.callback(directory.release)
            self.files = ObjectFiles(directory)
            self.records = held.enter_context(closing(SmallRecords(directory.records)))
            self.snapshots = Snapshots(directory, self.shared)
            self.validity = Validity(self.shared, self.records)
            self.crash_token = held.enter_context(closing(CrashToken(directory.root)))
            self.locks = held.enter_context(closing(Locks(are_shared=is_shared)))
            try:
                self.properties, pins = (
                    held.enter_context(closing(DurableFile(directory, path)))
                    for path in (directory.properties, directory.pins)
                )
                self.pins = PinFile(pins, self.snapshots)
                self._start()
            except OSError as error:
                raise StartError(f"cannot use the cache in {directory.root}: {error}") from error
            self._held = held.pop_all()

    @property
    def is_open(self) -> bool:
        return bool(self._cells[Cell.INDEX_IS_OPEN])

    @property
    def log_budget(self) -> int:
        return schema.log_budget(min(self.settings.size, self._disk_size))

    def free_disk_space(self) -> int:
        """A disk that cannot be asked sets no limit: a write to it will report the trouble."""
        coming = self.files.unallocated()  # first, so that a write in between counts twice
        try:
            return shutil.disk_usage(self._root).free - coming
        except OSError:
            return self.settings.size

    def connect(self) -> sqlite3.Connection:
        if not self.is_open:
            raise OSError("the index is not open")
        return self._connect()

    def shut_index(self) -> None:
        """Keep every worker out of the index, and trust nothing that they have had from it."""
        self.crash_token.withdraw()
        self._cells[Cell.INDEX_IS_OPEN] = False
        self._cells[Cell.INDEX_GENERATION] += 1
        Health(self.shared).distrust_everything()

    def open_index(self, damage: object = None) -> None:
        """Recover the index, or replace a damaged one. Nobody else may be writing."""
        self.directory.mark()
        self.directory.make_private()
        self.records.clear()
        if not damage and not self.directory.index.exists():
            if self.directory.objects.exists():
                damage = "it was deleted"
            else:
                self._create_index()
        if damage := damage or self._resume_unless_damaged():
            log.warning(
                "THE CACHE STARTS EMPTY: its index %s is unusable (%s). "
                "Properties and pins are kept.",
                self.directory.index,
                damage,
            )
            self._create_index()
            self._resume()
        self._cells[Cell.INDEX_GENERATION] += 1
        self._cells[Cell.INDEX_IS_OPEN] = self._cells[Cell.RUN_IS_RECORDED] = True
        self.shared.restamp_all()

    def report_short_disk(self, room: int) -> None:
        if not self._cells[Cell.DISK_IS_SHORT]:
            self._cells[Cell.DISK_IS_SHORT] = True
            amount = f"{room / 2**30:.1f} GiB" if room >= 2**30 else f"{room / 2**20:.0f} MiB"
            log.warning("the disk has room for only %s, so the cache keeps to that", amount)

    def record_clock(self, db: sqlite3.Connection) -> None:
        db.execute("REPLACE INTO state VALUES ('clock', ?)", (self.shared.now(),))

    def close(self) -> None:
        """Call once every worker has stopped."""
        # If this fails, the next start takes it for a crash.
        with self._held, contextlib.suppress(OSError, sqlite3.Error), closing(self.connect()) as db:
            self.record_clock(db)
            db.execute("PRAGMA synchronous = FULL")
            if Health(self.shared).needs_probe:
                until = max(self.shared.now(), self._cells[Cell.DOUBTED_UNTIL])
                write_fence.trust_only_after(db, until)
            db.execute("DELETE FROM state WHERE name = 'running'")
            self.directory.lost_change.unlink(missing_ok=True)
            if self.records.are_kept:
                self.records.put_away(_state(db)["clock"])

    def _connect(self) -> sqlite3.Connection:
        return schema.connect(self.directory.index, min(self.settings.size, self._disk_size))

    def _start(self) -> None:
        self._advance_clock_past_last_run()
        if self.directory.lost_change.exists():
            log.warning("the disk failed to record a change: objects are validated before use")
            # That write may still be under way.
            self._cells[Cell.DOUBTED_UNTIL] = self.shared.now() + write_fence.UNKNOWN_OUTCOME_NS
        try:
            self.open_index()
        except PermissionError:
            raise  # a mistake in the set-up, which waiting will not cure
        except (OSError, sqlite3.Error) as error:
            Health(self.shared).failed(error)
            self.shut_index()
            with contextlib.suppress(OSError):  # this run would not use the file, or count it
                self.directory.records.unlink()
        else:
            try:
                migration.enable_shrinking(self.directory.index, self._connect)
            except (OSError, sqlite3.Error) as error:
                log.warning("the index cannot shrink until the next start: %s", error)
            self.records.open(self._stopped_at)
            self._fit_the_disk()

    def _fit_the_disk(self) -> None:
        """The default size leaves some of the disk to others. Any size gives way to a full disk."""
        with contextlib.suppress(OSError, sqlite3.Error), closing(self._connect()) as db:
            (used,) = db.execute("SELECT coalesce(sum(charge), 0) FROM usage").fetchone()
            room = used + self.records.size + shutil.disk_usage(self.directory.root).free
            if self.settings.size == CacheSettings.size and room * _DISK_SHARE < self.settings.size:
                self.settings = replace(self.settings, size=max(int(room * _DISK_SHARE), 1))
                log.info(
                    "the cache's size is %.1f GiB, to fit its disk", self.settings.size / 2**30
                )
            elif room < self.settings.size:
                self._disk_size = room
                self.report_short_disk(room)

    def _advance_clock_past_last_run(self) -> None:
        """Had the system's clock been set back, old checks would pass for ones just made."""
        with contextlib.suppress(sqlite3.Error), closing(self._connect()) as db:
            is_behind = "SELECT 1 FROM state WHERE name = 'clock' AND value > ?"
            if db.execute(is_behind, (self.shared.now(),)).fetchone():
                (latest,) = db.execute("SELECT max(checked_at) FROM entries").fetchone()
                self.shared.advance_to(latest or 0)

    def _create_index(self) -> None:
        self.directory.discard_contents()
        schema.create(self.directory.index)

    def _resume_unless_damaged(self) -> sqlite3.Error | None:
        try:
            self._resume()
        except sqlite3.Error as error:
            if not schema.is_damage(error):
                raise
            return error
        return None

    def _resume(self) -> None:
        with closing(self._connect()) as db:
            db.execute("PRAGMA synchronous = FULL")
            migration.upgrade_tables(db, self.shared.now())
            schema.check_format(db, self.directory.index)
            state = _state(db)
            self._stopped_at = None if "running" in state else state.get("clock")
            trusted_after = self._trusted_after(state)
            (tick,) = db.execute("SELECT max(used_at) FROM entries WHERE NOT pinned").fetchone()
            db.execute("BEGIN IMMEDIATE")
            db.execute("DELETE FROM names WHERE name NOT IN (SELECT bucket FROM usage)")
            for name, moment in db.execute("SELECT name, trusted_after FROM names").fetchall():
                self.shared.distrust_name(name, moment)
            write_fence.trust_only_after(db, trusted_after)
            write_fence.abandon(db, self.shared.now())
            self.crash_token.attest(db)
            db.execute("COMMIT")
            db.execute("PRAGMA wal_checkpoint")  # so that losing the log cannot hide a crash
        self.directory.lost_change.unlink(missing_ok=True)
        self._cells[Cell.DOUBTED_UNTIL] = trusted_after
        self._cells[Cell.TRUSTED_AFTER] = max(self._cells[Cell.TRUSTED_AFTER], trusted_after)
        self.recency.resume(tick or 0)

    def _trusted_after(self, state: dict[str, int]) -> int:
        moment = max(state.get("trusted_after", 0), self._cells[Cell.DOUBTED_UNTIL])
        if "running" in state and not self.crash_token.vouches_for(state["running"]):
            # A power cut may have taken the last commits, or a read-only disk refused them. One
            # of them may have dropped an object that a client then overwrote.
            log.warning("the last run ended uncleanly: each object is validated before its use")
            return max(moment, self.shared.now())
        return moment


def _state(db: sqlite3.Connection) -> dict[str, int]:
    return dict(db.execute("SELECT name, value FROM state"))
