"""The cache directory: whose it is, which format it has, and what lies where."""

import contextlib
import fcntl
import json
import os
import time
from pathlib import Path

from proxy.errors import StartError

FORMAT = 1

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
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


class CacheDirectory:
    """A directory held by one server, from construction until `release`."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.index = root / "index.db"
        self.objects = root / "objects"
        self.properties = root / "properties.json"
        self.pins = root / "pins.json"
        self.jobs = root / "jobs"
        self.trash = root / "trash"
        self.lost_change = root / _LOST_CHANGE
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The lock is on the directory, so deleting its files cannot let a second server in.
            self._lock = os.open(root, os.O_RDONLY | os.O_DIRECTORY)
            try:
                self._claim()
            except BaseException:
                self.release()
                raise
        except OSError as error:
            raise StartError(f"cannot use the cache directory {root}: {error.strerror}") from error

    def release(self) -> None:
        os.close(self._lock)

    def mark(self) -> None:
        """Make sure that the directory exists and says that it is ours."""
        if not (self.root / _MARKER).exists():
            self.root.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_durably(self.root / _MARKER, json.dumps({"format": FORMAT}).encode())

    def note_lost_change(self) -> None:
        """Tell the next start not to trust the index. Even a full disk has room for no bytes."""
        with contextlib.suppress(OSError):
            self.lost_change.touch(0o600)

    def discard_contents(self) -> None:
        """Start afresh. The objects go to the trash, since deleting millions takes minutes."""
        self.mark()
        for suffix in ("-wal", "-shm", ""):
            Path(f"{self.index}{suffix}").unlink(missing_ok=True)
        if self.objects.exists():
            self.trash.mkdir(mode=0o700, exist_ok=True)
            self.objects.rename(self.trash / str(time.time_ns()))

    def _claim(self) -> None:
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StartError(f"another warmget server is using {self.root}") from None
        names = set(os.listdir(self.root)) - _HARMLESS
        if _MARKER in names:
            self._check_format()
        elif names:
            raise StartError(
                f"{self.root} is not a warmget cache, and holds other files ({min(names)!r}); "
                "give an empty or new directory"
            )
        self.mark()
        # A mounted volume may belong to another user. All that we make in it is private anyway.
        if self.root.stat().st_uid == os.geteuid():
            self.root.chmod(0o700)

    def _check_format(self) -> None:
        marker = self.root / _MARKER
        try:
            found = int(json.loads(marker.read_bytes())["format"])
        except (ValueError, KeyError, TypeError):
            # The index states the format too, and is checked when it is opened.
            marker.unlink()
            return
        refuse_newer_format(self.root, found)


def refuse_newer_format(path: Path, found: int) -> None:
    if found > FORMAT:
        raise StartError(
            f"{path} has format {found}, and this warmget reads up to format {FORMAT}; "
            "upgrade warmget, or give another cache directory"
        )
