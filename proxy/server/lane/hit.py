"""The answers to one request line, planned once and reused while its entry is current. No I/O."""

import re
import weakref

from proxy.cache.outcome import Outcome
from proxy.server.lane.recogniser import parse_range
from proxy.server.s3.object_read import ReadOptions
from proxy.server.s3.reply import plan, plan_parts
from proxy.store.model.entry import Entry
from proxy.store.validity import Validity

# The form that nearly every range takes. `parse_range` knows the others.
_FIRST_TO_LAST = re.compile(rb"bytes=([0-9]{1,19})-([0-9]{1,19})")

Plan = tuple[bytes, tuple[int, int]]


class Hit:
    __slots__ = ("_part_head", "entry", "options", "places", "stamp", "whole")

    def __init__(self, entry: Entry, options: ReadOptions, places: tuple[int, int]) -> None:
        # The reference is weak, since only the catalog bounds the memory that entries take.
        self.entry = weakref.ref(entry)
        self.stamp = entry.stamp
        self.options = options
        self.places = places  # where its hits are counted
        self.whole: Plan = plan(options, None, entry, Outcome.HIT)
        self._part_head: bytes | None = None

    def current_entry(self, validity: Validity) -> Entry | None:
        """The entry that this was planned for, unless that has changed or left the hot map."""
        entry = self.entry()
        return entry if entry and entry.stamp == self.stamp and validity.is_current(entry) else None

    def plan_range(self, entry: Entry, wanted: bytes) -> Plan:
        """What `plan` gives for this Range header.

        The usual form fills in a head that `plan` made once. Calling it anew for each range would
        add about 7% to a 4 KiB hit.
        """
        if self._part_head is None:
            self._part_head = plan_parts(self.options, entry, Outcome.HIT) or b""
        if self._part_head and (bounds := _FIRST_TO_LAST.fullmatch(wanted)):
            first, last = int(bounds[1]), int(bounds[2])
            length = last + 1 - first
            if 0 < length < entry.size and last < entry.size:
                return self._part_head % (first, last, length), (first, last + 1)
        return plan(self.options, parse_range(wanted), entry, Outcome.HIT)
