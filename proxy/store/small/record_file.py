"""Keeping the file of small-object records between two runs.

A clean stop appends the hash table to the file, with the stop time that it also writes to the
index. The next start removes both, and keeps the records only if the index still has that time. So
no record outlasts a crash, a replaced index, or a run of a release that does not maintain them.
"""

import contextlib
import os
import struct
import zlib

# The layout's version, the time, and the lengths of the records and of the compressed table.
_TRAILER = struct.Struct("<qqqq")
# This covers the records and their table too. Any other layout is rebuilt, and never migrated.
_LAYOUT = 2


def put_away(fd: int, records_end: int, state: memoryview, stopped_at: int) -> None:
    packed = zlib.compress(state, 1)
    os.ftruncate(fd, records_end)
    os.pwrite(fd, packed, records_end)
    os.fsync(fd)  # a trailer must not reach the disk before the data that it describes
    os.pwrite(
        fd, _TRAILER.pack(_LAYOUT, stopped_at, records_end, len(packed)), records_end + len(packed)
    )


def take_out(fd: int, stopped_at: object) -> bytes | None:
    """The state that was put away at that time. If there is none, the file is emptied."""
    state, kept = None, 0
    length = os.fstat(fd).st_size - _TRAILER.size
    if length > 0:
        layout, dated, records_end, packed = _TRAILER.unpack(os.pread(fd, _TRAILER.size, length))
        if (layout, dated, records_end + packed) == (_LAYOUT, stopped_at, length):
            with contextlib.suppress(zlib.error, OSError):
                state, kept = zlib.decompress(os.pread(fd, packed, records_end)), records_end
    os.ftruncate(fd, kept)
    return state
