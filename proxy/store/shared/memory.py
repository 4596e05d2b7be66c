"""What the workers of one server share in memory. It is made before they fork."""

import struct
import time
import zlib

from proxy.counters import shared_integers
from proxy.origin.protocol import ObjectRef
from proxy.store.shared.tables import HintTable, MessageTable

_STAMP_SLOTS = 2**16
_CONDEMNED_SLOTS = 2**10
_MOST_WORKERS = 2**10
_WRITE_SLOTS = 2**18
NAME_SLOTS = 2**16
_NO_JOB_BYTES = bytes(8 * _MOST_WORKERS)


def name_hash(bucket: str, key: str) -> int:
    return zlib.crc32(f"{bucket}/{key}".encode())


class Cell:
    """Places in `Shared.cells`. Hits read them, and an enum would be several times slower."""

    INDEX_GENERATION = 0  # changes when the index is replaced
    PROPERTIES_GENERATION = 1  # changes with the run-time bucket properties, and with snapshots
    TRUSTED_AFTER = 2  # an entry last checked before this time is validated before use
    DEGRADED = 3  # whether the disk is failing
    DOUBTED_UNTIL = 4  # the end of the last doubt that could not be recorded
    INDEX_IS_OPEN = 5  # whether it may be used: it has been recovered, and is still ours
    RUN_IS_RECORDED = 6  # whether the next start could tell that this run ended badly
    JOBS_SIZE = 7  # what jobs' records and lists took on disk, when last measured
    EVICTIONS = 8  # these two change only within a transaction, so one writer at a time
    EVICTED_BYTES = 9
    DISK_IS_SHORT = 10  # whether the operator has been told that the disk limits the cache
    SNAPSHOTS_GENERATION = 11  # changes when a snapshot is added, pinned or removed
    SNAPSHOTS_SIZE = 12  # what their files took on disk, when last measured
    COUNT = 13


class Shared:
    def __init__(self) -> None:
        self.cells = shared_integers(Cell.COUNT)
        # They tell a worker that a row has changed. `store/validity.py` has the rules.
        self.stamps = shared_integers(_STAMP_SLOTS)
        self.answers = MessageTable()  # the origin's answers to validating HEADs
        # For ranged reads: how many more bytes each object may fetch, the length of the sequential
        # run that ends at an offset, and which ranges were passed through without being stored.
        self.credits, self.runs, self.passed = HintTable(), HintTable(), HintTable()
        self.rechecks = HintTable()  # when a key was validated before a 412 or a 416
        self.job_bytes = shared_integers(_MOST_WORKERS)  # each worker's temporary files on disk
        # As `Cell.TRUSTED_AFTER`, for one bucket. Names that share a slot share the later time.
        self.name_trusted_after = shared_integers(NAME_SLOTS)
        self._write_ends = shared_integers(_WRITE_SLOTS)
        self._condemned = shared_integers(_CONDEMNED_SLOTS)
        self._clock_offset = time.time_ns() - time.monotonic_ns()

    def now(self) -> int:
        """Nanoseconds since 1970, on a clock that all workers agree on and that never steps."""
        return time.monotonic_ns() + self._clock_offset

    def advance_to(self, moment: int) -> None:
        """Move the clock on to this time, if it is behind. Call it before the workers fork."""
        self._clock_offset += max(moment - self.now(), 0)

    @staticmethod
    def slot(ref: ObjectRef) -> int:
        return name_hash(ref.bucket, ref.key) % _STAMP_SLOTS

    def restamp(self, ref: ObjectRef, stamp: int) -> None:
        self.stamps[self.slot(ref)] = stamp

    def restamp_all(self) -> None:
        self.stamps[:] = memoryview(struct.pack("q", self.now()) * _STAMP_SLOTS).cast("q")

    def note_new_rules(self, generation: int) -> None:
        """Have every worker work out again how each bucket is read. `generation` is the cause."""
        self.cells[generation] = self.cells[Cell.PROPERTIES_GENERATION] = self.now()
        self.restamp_all()

    def distrust_name(self, name: str, until: int) -> None:
        slot = hash(name) % NAME_SLOTS  # forked processes hash alike
        self.name_trusted_after[slot] = max(self.name_trusted_after[slot], until)

    def note_write_end(self, bucket: str, key: str, moment: int) -> None:
        """Call it under the index's lock. The empty key stands for the whole bucket."""
        slot = hash((bucket, key)) % _WRITE_SLOTS
        self._write_ends[slot] = max(self._write_ends[slot], moment)

    def last_write_end(self, ref: ObjectRef) -> int:
        """No earlier than the truth. It is later if another key shares the slot."""
        ends = self._write_ends
        of_key, of_bucket = hash((ref.bucket, ref.key)), hash((ref.bucket, ""))
        return max(ends[of_key % _WRITE_SLOTS], ends[of_bucket % _WRITE_SLOTS])

    def job_bytes_in_all(self) -> int:
        is_any = self.job_bytes.tobytes() != _NO_JOB_BYTES  # far quicker than adding up zeros
        return self.cells[Cell.JOBS_SIZE] + (sum(self.job_bytes) if is_any else 0)

    def condemn(self, entry_id: int) -> None:
        """Tell an entry's readers that its bytes were bad, and not merely evicted."""
        self._condemned[entry_id % _CONDEMNED_SLOTS] = entry_id

    def is_condemned(self, entry_id: int) -> bool:
        return self._condemned[entry_id % _CONDEMNED_SLOTS] == entry_id
