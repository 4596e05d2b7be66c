"""The cards' file between two runs.

A clean stop adds the table to the end of the file, and the time that it leaves in the index. The
next start takes both off again, and keeps the cards only if the index still has that time. So none
outlasts a crash, another index, or a run of a release that knows no cards.
"""

import contextlib
import os
import struct
import zlib

# The layout's version, the time, and the lengths of the cards and of what follows them.
_TRAILER = struct.Struct("<qqqq")
_LAYOUT = 1  # of cards and their table too. Any other is dealt afresh, so it needs no migration.


def put_away(fd: int, records_end: int, state: memoryview, stopped_at: int) -> None:
    packed = zlib.compress(state, 1)
    os.ftruncate(fd, records_end)
    os.pwrite(fd, packed, records_end)
    os.fsync(fd)  # the trailer vouches for all that comes before it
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
