"""The files that hold objects' bytes: one sparse file a version, named by the entry's id."""

import contextlib
import ctypes
import errno
import os
import threading
import weakref
from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple

import xxhash

from proxy.origin.protocol import Chunk
from proxy.origin.ranges import Span
from proxy.store.disk.directory import CacheDirectory
from proxy.store.model.entry import as_block_sum

FOLDER_BITS = 10  # a folder holds 1,024 consecutive ids

# Blocks are paged in whole, so if one page is in memory, the mebibyte around it probably is.
_STRETCH_BITS = 20

# ext4 writes a third faster into space that is allocated already. `os.posix_fallocate` will not
# do, since where the file system cannot allocate, it writes zeros beside our other writers.
_fallocate = ctypes.CDLL(None).fallocate
_fallocate.argtypes = (ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64)
_KEEP_SIZE = 0x01  # or a file that was cut would get its length back, and pass `check_length`
_PUNCH_HOLE = 0x02 | _KEEP_SIZE

_LARGE_FILE_BYTES = 2**25
# For a longer write Linux takes 2 MiB of memory in one piece. A virtual machine gives free pieces
# of that size back to its host, and writing to one of those costs five times as much.
_MOST_WRITE_BYTES = 2**20


class CutShortError(Exception):
    """Someone has truncated an object's file."""


def read_into(fd: int, buffer: bytearray, start: int, flags: int = os.RWF_NOWAIT) -> int:
    """How many bytes could be had: by default, without waiting for the disk. It never fails."""
    try:
        return os.preadv(fd, (buffer,), start, flags)
    except OSError as error:
        cannot_tell = flags and error.errno == errno.EOPNOTSUPP  # tmpfs, for one
        return read_into(fd, buffer, start, 0) if cannot_tell else 0


class BlockFile:
    """An open file, closed with its last reference: never under a thread or a slow reader."""

    __slots__ = ("__weakref__", "_resident", "fd", "unallocated")

    def __init__(self, fd: int) -> None:
        self.fd = fd
        self.unallocated = 0  # bytes that are to be written, for which the disk has kept no room
        self._resident: set[int] = set()

    def __del__(self) -> None:
        os.close(self.fd)

    def read(self, span: Span) -> bytes:
        """May block, and is short if the file is."""
        return os.pread(self.fd, span.length, span.start)

    def page_in(self, span: Span) -> bool:
        """Wait until the span is in the page cache, copying nothing. False if the file is short."""
        with open(os.devnull, "wb", buffering=0) as nowhere:
            return os.sendfile(nowhere.fileno(), self.fd, span.start, span.length) == span.length

    def read_if_resident(self, start: int, length: int) -> memoryview | None:
        """The bytes, if they can all be had without waiting for the disk."""
        buffer = bytearray(length)
        return memoryview(buffer) if read_into(self.fd, buffer, start) == length else None

    def is_resident(self, start: int, stop: int) -> bool:
        """Whether these bytes are, by all signs, in the page cache."""
        for stretch in range(start >> _STRETCH_BITS, (stop - 1 >> _STRETCH_BITS) + 1):
            if stretch not in self._resident:
                last = min((stretch + 1) << _STRETCH_BITS, stop) - 1
                if not read_into(self.fd, bytearray(1), last):
                    return False
                self._resident.add(stretch)
        return True

    def forget_residency(self) -> None:
        self._resident.clear()

    def set_length(self, size: int) -> None:
        os.ftruncate(self.fd, size)

    def check_length(self, size: int) -> None:
        """Writing to a file that was cut would turn its lost blocks into holes, read as zeros."""
        if os.fstat(self.fd).st_size < size:
            raise CutShortError

    def allocate(self, span: Span) -> None:
        """Only a hint: the write reports any failure."""
        before = os.fstat(self.fd).st_blocks
        _fallocate(self.fd, _KEEP_SIZE, span.start, span.length)
        gained = (os.fstat(self.fd).st_blocks - before) * 512
        self.unallocated += max(span.length - gained, 0)

    def deallocate(self, span: Span) -> None:
        _fallocate(self.fd, _PUNCH_HOLE, span.start, span.length)
        self.unallocated = max(self.unallocated - span.length, 0)

    def write(self, offset: int, data: Chunk) -> None:
        rest = memoryview(data)
        while rest:
            count = os.pwrite(self.fd, rest[:_MOST_WRITE_BYTES], offset)
            rest, offset = rest[count:], offset + count
        if self.unallocated:
            self.unallocated = max(self.unallocated - len(data), 0)


class Extent(NamedTuple):
    """Bytes that can go from a file to a socket without passing through Python."""

    file: BlockFile
    span: Span


Piece = Chunk | bytearray | Extent


class BlockWriter:
    """Writes consecutive bytes from the start of a block on, and sums each block as it ends."""

    def __init__(self, file: BlockFile, offset: int, block_size: int, size: int) -> None:
        self._file = file
        self._offset = offset
        self._block_size = block_size
        self._size = size
        self._hash = xxhash.xxh3_64()

    def write(self, data: Chunk) -> dict[int, int]:
        """Returns the checksums of the blocks that `data` completes. May block."""
        self._file.check_length(self._size)
        self._file.write(self._offset, data)
        sums = {}
        rest = memoryview(data)
        while rest:
            block = self._offset // self._block_size
            block_stop = min((block + 1) * self._block_size, self._size)
            count = min(len(rest), block_stop - self._offset)
            self._hash.update(rest[:count])
            rest = rest[count:]
            self._offset += count
            if self._offset == block_stop:
                sums[block] = as_block_sum(self._hash.intdigest())
                self._hash.reset()
        return sums


class ObjectFiles:
    def __init__(self, directory: CacheDirectory) -> None:
        self._directory = directory
        self._root = str(directory.objects)
        self._waits = directory.waits
        # Recording the time of a read would be a write to the disk, on the event loop.
        self._no_atime = os.O_NOATIME
        # Told of each file that this worker deletes, whose space stays taken while it is open.
        self.on_delete: Callable[[int], None] = lambda _: None
        self._with_unallocated: weakref.WeakSet[BlockFile] = weakref.WeakSet()

    def path(self, entry_id: int) -> str:
        return f"{self._root}/{entry_id >> FOLDER_BITS:x}/{entry_id:x}"

    def open(self, entry_id: int, flags: int = os.O_RDONLY) -> BlockFile:
        return BlockFile(self._descriptor(entry_id, flags))

    def read_whole(self, entry_id: int, size: int, flags: int) -> bytearray | None:
        """The whole file, or None. The caller then takes a slower path, which reports failures."""
        try:
            fd = self._descriptor(entry_id, os.O_RDONLY)
        except OSError:
            return None
        count = read_into(fd, body := bytearray(size), 0, flags)
        os.close(fd)
        return body if count == size else None

    def create(self, entry_id: int) -> BlockFile:
        flags = os.O_RDWR | os.O_CREAT | os.O_TRUNC
        try:
            return self.open(entry_id, flags)
        except FileNotFoundError:
            self._directory.mark()  # without its marker, what we make would look foreign
            for folder in (self._root, os.path.dirname(self.path(entry_id))):
                with contextlib.suppress(FileExistsError):
                    os.mkdir(folder, 0o700)
            return self.open(entry_id, flags)

    def allocate(self, file: BlockFile, span: Span) -> None:
        file.allocate(span)
        if file.unallocated:
            self._with_unallocated.add(file)

    def unallocated(self) -> int:
        """What this worker is about to write into room that the disk still calls free.

        NFS before 4.2 cannot set room aside, and ZFS reports success without doing so.
        """
        return sum(file.unallocated for file in self._with_unallocated)

    def delete(self, entry_id: int, size_on_disk: int = 0) -> None:
        """Freeing a large file's blocks takes long, so that is left to a thread's last close."""
        with contextlib.suppress(FileNotFoundError):
            held = [self.open(entry_id)] if size_on_disk > _LARGE_FILE_BYTES else []
            os.unlink(self.path(entry_id))
            self.on_delete(entry_id)
            if held:
                threading.Thread(target=held.clear, name="file-closer", daemon=True).start()

    def prune(self, folder: int) -> None:
        """Remove a folder if it is empty: ext4 never shrinks one."""
        with contextlib.suppress(OSError):
            os.rmdir(f"{self._root}/{folder:x}")

    def folders(self) -> list[int]:
        return _hex_names(self._root)

    def ids(self, folder: int) -> list[int]:
        return _hex_names(f"{self._root}/{folder:x}")

    def _descriptor(self, entry_id: int, flags: int) -> int:
        began_at, no_atime = perf_counter(), self._no_atime
        try:
            fd = os.open(self.path(entry_id), flags | no_atime, 0o600)
        except PermissionError as error:
            if error.errno != errno.EPERM or not no_atime:
                raise
            self._no_atime = 0  # only a file's owner may ask for that
            return self._descriptor(entry_id, flags)
        if flags == os.O_RDONLY:
            self._waits.note(began_at)
        return fd


def _hex_names(path: str) -> list[int]:
    try:
        names = os.listdir(path)
    except (FileNotFoundError, NotADirectoryError):
        return []
    return [int(name, 16) for name in names if not name.strip("0123456789abcdef")]
