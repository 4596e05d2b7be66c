"""One cached version of an object, as a worker last saw it in the index."""

from typing import Any

import xxhash

from proxy.origin.protocol import ObjectRef
from proxy.origin.ranges import Span
from proxy.store.model import block_sums
from proxy.store.model.block_sums import RESERVED
from proxy.store.model.description import Description

# The columns that `Entry` is made from, in order.
COLUMNS = (
    "id, size, lines, whole_lines, checksum_lines, facts, seal, "
    "source, block_size, sums, stored, repairs, checked_at, fresh, doubted"
)
SUMS_COLUMN = COLUMNS.split(", ").index("sums")
Row = tuple[Any, ...]
# The condition that takes an `ObjectRef`.
BY_NAME = "bucket = ? AND key = ? AND version_id = ?"


class DamagedRowError(Exception):
    """A row of the index is not what was written."""


def seal(ref: ObjectRef, description: Description) -> int:
    """A checksum of a row's name and metadata, since SQLite keeps none of its own."""
    lines = (description.lines, description.whole_lines, description.checksum_lines)
    content = b"\0".join(("/".join(ref).encode(), *lines, description.encoded_facts))
    return xxhash.xxh3_64_intdigest(content, description.size) >> 1


def as_block_sum(digest: int) -> int:
    return digest if digest > RESERVED else RESERVED + 1


def block_sum(data: bytes | bytearray | memoryview) -> int:
    return as_block_sum(xxhash.xxh3_64_intdigest(data))


class Entry(Description):
    __slots__ = (
        "__weakref__",
        "block_size",
        "body",
        "checked_at",
        "confirmation",
        "doubted",
        "fresh",
        "gone",
        "id",
        "ref",
        "repairs",
        "slot",
        "sound",
        "source",
        "stamp",
        "stored",
        "sums",
        "weight",
    )

    id: int
    source: str  # where the bytes came from
    block_size: int
    stored: int  # bytes present
    checked_at: int  # when the latest request that vouches for this version was sent
    fresh: bool  # whether that request asked any cache on the way to validate
    doubted: int  # why that request may be out of date (see `write_fence`), or zero

    def __init__(self, ref: ObjectRef, row: Row, slot: int, stamp: int) -> None:
        self.ref = ref
        self.slot = slot
        self.gone = False
        self.weight = 0  # the memory that the catalog counts for it
        self.repairs = -1
        self.update(row, stamp)

    def update(self, row: Row, stamp: int) -> None:
        (
            self.id,
            self.size,
            self.lines,
            self.whole_lines,
            self.checksum_lines,
            self.encoded_facts,
            expected_seal,
            self.source,
            self.block_size,
            sums,
            self.stored,
            repairs,
            self.checked_at,
            self.fresh,
            self.doubted,
        ) = row
        try:
            self.sums = block_sums.decode(block_sums.block_count(self.size, self.block_size), sums)
            intact = seal(self.ref, self) == expected_seal
        except (TypeError, ValueError, ArithmeticError):
            intact = False
        if not intact:
            raise DamagedRowError(f"the row of entry {self.id} fails its checksum")
        self.stamp = stamp
        self._facts = None
        # The origin's last answer that was found to match this row, and need not be judged again.
        self.confirmation: Any = None
        if repairs != self.repairs:
            self.repairs = repairs
            self.suspect_blocks()

    def suspect_blocks(self) -> None:
        """Have every block checked again before it is next served."""
        self.sound = bytearray(len(self.sums))  # 1 where this worker has checked the block
        self.body: bytes | None = None  # all of a small object, checked

    def blocks(self, span: Span) -> range:
        """The blocks that the span touches."""
        return range(span.start // self.block_size, -(-span.stop // self.block_size))

    def span(self, blocks: range) -> Span:
        return Span(blocks.start * self.block_size, min(blocks.stop * self.block_size, self.size))

    def has(self, block: int) -> bool:
        return self.sums[block] > RESERVED

    def holds(self, span: Span) -> bool:
        return self.stored == self.size or all(map(self.has, self.blocks(span)))

    def run(self, blocks: range) -> range:
        """The first of the blocks, and as many after it as are likewise present or missing."""
        if self.stored == self.size:
            return blocks
        present = self.has(blocks.start)
        stop = next((block for block in blocks if self.has(block) != present), blocks.stop)
        return range(blocks.start, stop)
