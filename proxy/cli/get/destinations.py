"""Where downloads are written.

A key is anyone's text. So a path made from one is walked a name at a time from the directory's
own descriptor, following no link, and a file gets its name only once it is whole.
"""

import os
import secrets
import stat
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from proxy.cli.errors import CommandError

STANDARD_OUTPUT = "-"


@dataclass(frozen=True)
class Stream:
    """Standard output, a device or a pipe: written in place, and never renamed over."""

    path: str

    def __str__(self) -> str:
        return "standard output" if self.path == STANDARD_OUTPUT else self.path

    @property
    def keeps_order(self) -> bool:
        """Whether objects must be written to it one after another."""
        return self.path != os.devnull

    def exists(self) -> bool:
        """Nothing is lost by writing to it."""
        return False

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        if self.path == STANDARD_OUTPUT:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        else:
            with open(self.path, "wb") as device:
                yield device


@dataclass(frozen=True)
class File:
    directory: Path  # the user's choice, and trusted
    name: str  # below it, and not trusted

    def __post_init__(self) -> None:
        if "\0" in self.name or {"", ".", ".."} & set(self.name.split("/")):
            raise CommandError(f"{self.name!r} is not a safe name for a file in {self.directory}")

    def __str__(self) -> str:
        return str(self.directory / self.name)

    def exists(self) -> bool:
        return os.path.isfile(self.directory / self.name)

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        *folders, name = self.name.split("/")
        self.directory.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            parent = os.open(self.directory, os.O_PATH | os.O_DIRECTORY)
            stack.callback(os.close, parent)
            for folder in folders:
                parent = _enter(parent, folder)
                stack.callback(os.close, parent)
            yield stack.enter_context(_replacing(parent, name))


Destination = Stream | File


def stream_at(target: str) -> Stream | None:
    if target == STANDARD_OUTPUT:
        return Stream(target)
    try:
        status = os.stat(target)
    except OSError:
        return None
    with suppress(OSError):
        # Such as /dev/stdout, which may lead to a file that the shell has open.
        if os.path.samestat(status, os.fstat(sys.stdout.fileno())):
            return Stream(STANDARD_OUTPUT)
    return None if stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode) else Stream(target)


def destination_of_one(target: str, key: str) -> Destination:
    if stream := stream_at(target):
        return stream
    if target.endswith("/") or os.path.isdir(target):
        return File(Path(target), key.rpartition("/")[2])
    # The user named this link, so it is followed.
    path = Path(os.path.realpath(target) if os.path.islink(target) else target)
    if not path.parent.is_dir():
        raise CommandError(f"cannot write {target}: there is no directory {path.parent}")
    return File(path.parent, path.name)


def _enter(parent: int, folder: str) -> int:
    with suppress(FileExistsError):
        os.mkdir(folder, dir_fd=parent)
    try:
        return os.open(folder, os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent)
    except NotADirectoryError:
        raise CommandError(f"{folder!r} is a file or a link, where a directory is needed") from None


@contextmanager
def _replacing(parent: int, name: str) -> Iterator[BinaryIO]:
    mode = _mode_of_file(parent, name)
    draft = f".warmget-{secrets.token_hex(8)}.part"
    try:
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666, dir_fd=parent)
        with open(descriptor, "wb") as file:
            if mode is not None:
                os.fchmod(descriptor, mode)
            yield file
        os.rename(draft, name, src_dir_fd=parent, dst_dir_fd=parent)
    except BaseException:
        with suppress(FileNotFoundError):
            os.unlink(draft, dir_fd=parent)
        raise


def _mode_of_file(parent: int, name: str) -> int | None:
    """The permissions to keep, if a file is being replaced."""
    try:
        mode = os.lstat(name, dir_fd=parent).st_mode
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(mode):
        raise CommandError(f"{name!r} is a directory, a link or a device, and is left alone")
    return mode & 0o777
