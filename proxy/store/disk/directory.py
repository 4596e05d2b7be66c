"""The cache directory: whose it is, which format it has, and what lies where."""

import contextlib
import errno
import fcntl
import json
import os
import threading
import time
from pathlib import Path

from proxy.counters import shared_integers
from proxy.errors import StartError
from proxy.store.disk.waits import DiskWaits
from proxy.store.model.format import APPLICATION_ID, FORMAT, refuse_newer_format

_APPLICATION_ID_AT = 68

_MARKER = "warmget.json"
_LOST_CHANGE = "lost-change"
_DRAFT_SUFFIX = ".new"
# The root of a volume that was mounted for us is not quite empty.
_HARMLESS = {"lost+found", _MARKER + _DRAFT_SUFFIX, _LOST_CHANGE}


def write_durably(path: Path, content: bytes) -> None:
    """Replace a file so that a power cut leaves either the old content or the new."""
    draft = path.with_name(path.name + _DRAFT_SUFFIX)
    with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    sync_folder(path.parent)


def sync_folder(path: Path) -> None:
    folder = os.open(path, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


class CacheDirectory:
    """A directory held by one server, from construction until `release`."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.index = root / "index.db"
        self.records = root / "index.cards"
        self.objects = root / "objects"
        self.properties = root / "properties.json"
        self.pins = root / "pins.json"
        self.jobs = root / "jobs"
        self.snapshots = root / "snapshots"
        self.trash = root / "trash"
        self.lost_change = root / _LOST_CHANGE
        self.waits = DiskWaits()  # once the workers have forked, each has its own
        self._index_files = [Path(f"{self.index}{suffix}") for suffix in ("", "-wal", "-shm")]
        self._lock: int | None = None
        self._held_inode = shared_integers(1)
        self._marking = threading.Lock()
        try:
            self._hold()
        except OSError as error:
            raise StartError(f"cannot use the cache directory {root}: {error.strerror}") from error

    def release(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def mark(self) -> None:
        """Make sure that the directory exists, is held by this server, and says that it is ours.

        Raises `OSError`, which is `BlockingIOError` if the directory is no longer ours to use.
        """
        with self._marking:
            try:
                self._hold()
                is_marked = self._has_sound_marker()
            except StartError as refusal:
                raise BlockingIOError(errno.EAGAIN, str(refusal)) from None
            if not is_marked:
                write_durably(self.root / _MARKER, json.dumps({"format": FORMAT}).encode())

    def make_private(self) -> None:
        # A mounted volume may belong to another user. All that we make in it is private anyway.
        if self.root.stat().st_uid == os.geteuid():
            self.root.chmod(0o700)

    def index_inodes(self) -> tuple[int, ...]:
        """Of the index, its log and its shared memory; zero for one that is missing."""
        return tuple(map(_inode, self._index_files))

    def log_size(self) -> int:
        try:
            return self._index_files[1].stat().st_size
        except FileNotFoundError:
            return 0

    def jobs_size(self) -> int:
        total = 0
        for path in self.jobs.rglob("*"):
            with contextlib.suppress(FileNotFoundError):
                total += path.lstat().st_blocks * 512
        return total

    def note_lost_change(self) -> bool:
        """Tell the next start not to trust the index. It takes no data block and no descriptor."""
        with contextlib.suppress(OSError):
            os.mknod(self.lost_change, 0o600)
            sync_folder(self.root)
        return os.path.exists(self.lost_change)

    def discard_contents(self) -> None:
        """Start afresh. The objects go to the trash, since deleting millions takes minutes."""
        self.mark()
        for path in self._index_files:
            path.unlink(missing_ok=True)
        if self.objects.exists():
            self.trash.mkdir(mode=0o700, exist_ok=True)
            self.objects.rename(self.trash / str(time.time_ns()))

    def _hold(self) -> None:
        """Lock the directory itself, so that deleting its files cannot let a second server in.

        If it is removed, each worker locks the new one for itself. So the lock is held shared,
        and the first to come proves that it is alone by taking it exclusively.
        """
        if self._lock is not None and _inode(self.root) == os.fstat(self._lock).st_ino:
            return
        self.root.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = os.open(self.root, os.O_RDONLY | os.O_DIRECTORY)
        try:
            if (inode := os.fstat(lock).st_ino) != self._held_inode[0]:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._refuse_foreign_files()
                self._held_inode[0] = inode
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BaseException as error:
            os.close(lock)
            if isinstance(error, BlockingIOError):
                raise StartError(f"another warmget server is using {self.root}") from None
            raise
        self.release()
        self._lock = lock

    def _refuse_foreign_files(self) -> None:
        names = set(os.listdir(self.root)) - _HARMLESS
        if _MARKER in names:
            self._has_sound_marker()
        elif names and not self._has_our_index():
            raise StartError(
                f"{self.root} is not a warmget cache, and holds other files ({min(names)!r}); "
                "give an empty or new directory"
            )

    def _has_our_index(self) -> bool:
        try:
            with self.index.open("rb") as file:
                file.seek(_APPLICATION_ID_AT)
                return file.read(len(APPLICATION_ID)) == APPLICATION_ID
        except (FileNotFoundError, IsADirectoryError):
            return False

    def _has_sound_marker(self) -> bool:
        try:
            found = int(json.loads((self.root / _MARKER).read_bytes())["format"])
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return False  # the index states the format too, and is checked when it is opened
        refuse_newer_format(self.root, found)
        return found == FORMAT


def _inode(path: Path) -> int:
    try:
        return path.stat().st_ino
    except FileNotFoundError:
        return 0
