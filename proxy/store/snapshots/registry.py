"""The snapshots in a cache directory: user data, with one file each, apart from the index."""

import contextlib
import fcntl
import logging
import os
import threading
from pathlib import Path

from proxy.errors import DiskError
from proxy.store.disk.directory import CacheDirectory, sync_folder
from proxy.store.shared.memory import Cell, Shared
from proxy.store.snapshots.builder import DRAFT_SUFFIX, SnapshotBuilder
from proxy.store.snapshots.model import FrozenObject, SnapshotError, SnapshotInfo, check_name
from proxy.store.snapshots.snapshot import Snapshot

log = logging.getLogger(__name__)

_SUFFIX, _PINNED_SUFFIX = ".db", ".pinned"


class Snapshots:
    """Any thread may use it. Each worker opens the files for itself, after the fork.

    The methods that change anything block, and raise `OSError`.
    """

    def __init__(self, directory: CacheDirectory, shared: Shared) -> None:
        self.folder = directory.snapshots
        self._directory = directory
        self._shared = shared
        self._cells = shared.cells
        self._lock = threading.Lock()
        self._generation = -1
        self._open: dict[str, Snapshot] = {}
        self._unreadable: dict[str, DiskError] = {}

    def all(self) -> dict[str, Snapshot]:
        """By name, in order. One whose file is damaged is in `unreadable` instead."""
        if self._generation != self._cells[Cell.SNAPSHOTS_GENERATION]:
            with self._lock:
                self._reload()
        return self._open

    def unreadable(self) -> dict[str, DiskError]:
        self.all()
        return self._unreadable

    def get(self, name: str) -> Snapshot:
        """Raises `SnapshotError` or `DiskError`."""
        if snapshot := self.all().get(name):
            return snapshot
        if failure := self._unreadable.get(name):
            raise failure.with_traceback(None)
        check_name(name)
        raise SnapshotError("NoSuchSnapshot", f"There is no snapshot {name}.")

    def naming(self, bucket: str, key: str) -> list[FrozenObject]:
        """What the bucket's snapshots have under this key."""
        found = []
        for snapshot in self.all().values():
            if snapshot.info.bucket == bucket and snapshot.covers(key):
                with contextlib.suppress(DiskError):  # a read through it will say so
                    found.append(snapshot.find(key))
        return list(filter(None, found))

    def pinned_prefixes(self, bucket: str) -> tuple[str, ...]:
        pinned = (each.info for each in self.all().values() if each.is_pinned)
        return tuple(prefix for info in pinned if info.bucket == bucket for prefix in info.prefixes)

    def begin(self, bucket: str, prefixes: tuple[str, ...]) -> SnapshotBuilder:
        self._directory.mark()
        self.folder.mkdir(mode=0o700, exist_ok=True)
        return SnapshotBuilder(self.folder, bucket, prefixes)

    def publish(self, builder: SnapshotBuilder, info: SnapshotInfo) -> bool:
        """Give a finished draft its name. False if that snapshot exists with the same contents."""
        check_name(info.name)
        try:
            os.link(builder.path, self._path(info.name))
        except FileExistsError:
            if Snapshot(self._path(info.name)).info.digest == info.digest:
                return False
            message = f"The snapshot {info.name} exists, with other contents. Choose another name."
            raise SnapshotError("SnapshotExists", message) from None
        self._announce()
        return True

    def pin(self, name: str) -> None:
        """Its cached objects are brought into line by `pinning.reconcile`."""
        self.get(name)
        self._path(name, _PINNED_SUFFIX).touch(0o600)
        self._announce()

    def remove(self, name: str) -> None:
        check_name(name)
        self._path(name, _PINNED_SUFFIX).unlink(missing_ok=True)
        self._path(name).unlink(missing_ok=True)
        self._announce()

    def measure(self) -> int:
        """Count the files against the cache's size. Returns what they take."""
        inodes = {}
        with contextlib.suppress(FileNotFoundError):
            for path in self.folder.iterdir():
                with contextlib.suppress(FileNotFoundError):
                    status = path.stat()
                    inodes[status.st_ino] = status.st_blocks * 512
        self._cells[Cell.SNAPSHOTS_SIZE] = size = sum(inodes.values())
        return size

    def remove_dead_drafts(self) -> None:
        """Call it as a worker starts."""
        for path in self.folder.glob(f"*{DRAFT_SUFFIX}"):
            with contextlib.suppress(OSError), path.open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                path.unlink()
        self.measure()
        self._shared.note_new_rules(Cell.SNAPSHOTS_GENERATION)  # it may have died before that

    def _path(self, name: str, suffix: str = _SUFFIX) -> Path:
        return self.folder / f"{name}{suffix}"

    def _announce(self) -> None:
        self._shared.note_new_rules(Cell.SNAPSHOTS_GENERATION)
        self.measure()
        sync_folder(self.folder)
        sync_folder(self.folder.parent)

    def _reload(self) -> None:
        generation = self._cells[Cell.SNAPSHOTS_GENERATION]
        opened, unreadable = {}, {}
        for path in sorted(self.folder.glob(f"*{_SUFFIX}")):
            try:
                opened[path.stem] = snapshot = self._reopen(path)
                snapshot.is_pinned = self._path(path.stem, _PINNED_SUFFIX).exists()
            except DiskError as error:
                log.error("%s", error.message)
                unreadable[path.stem] = error
        self._open, self._unreadable, self._generation = opened, unreadable, generation

    def _reopen(self, path: Path) -> Snapshot:
        with contextlib.suppress(KeyError, OSError):
            if self._open[path.stem].inode == path.stat().st_ino:
                return self._open[path.stem]
        return Snapshot(path)
