"""What each bucket has served and fetched, in the counters that workers share."""

from collections.abc import Callable
from functools import lru_cache

from proxy.cache.buckets.change_log import ChangeLog
from proxy.cache.outcome import Outcome
from proxy.counters import Counters
from proxy.origin.protocol import ObjectRef

REQUESTS = "requests"  # by bucket and outcome
SERVED_BYTES = "served_bytes"  # by bucket and outcome
FETCHED_BYTES = "fetched_bytes"  # by bucket
VALIDATIONS = "validations"  # by bucket and reason
CHANGES = "out_of_band_changes"  # by bucket and kind
UNREAD_LISTINGS = "unread_listings"

# Clients choose the names, so their number needs a bound.
MAX_BUCKETS = 256
OTHER = "(other)"  # no bucket can have this name


class Traffic:
    def __init__(self, counters: Counters, worker: int, change_log: ChangeLog) -> None:
        self.counters = counters
        self.change_log = change_log
        self.tally = counters.tally(worker)
        self.cells = self.tally.cells
        metrics = (REQUESTS, FETCHED_BYTES, VALIDATIONS, CHANGES)
        self._labels = {series[1] for series in self.tally.places if series[0] in metrics}
        remembered = lru_cache(maxsize=2**12)
        self._served_places = remembered(self._places)
        self._fetched_place = remembered(
            lambda bucket: self.tally.place(FETCHED_BYTES, self._label(bucket))
        )
        # The cells of a bucket's hits and of their bytes, for the lane to add to by itself.
        self.hit_places: Callable[[str], tuple[int, int]] = remembered(
            lambda bucket: self._places(bucket, Outcome.HIT)
        )

    def served(self, bucket: str, outcome: Outcome, length: int) -> None:
        requests, served_bytes = self._served_places(bucket, outcome)
        self.cells[requests] += 1
        self.cells[served_bytes] += length

    def fetched(self, bucket: str, length: int) -> None:
        self.cells[self._fetched_place(bucket)] += length

    def validated(self, bucket: str, reason: str) -> None:
        self.tally.add((VALIDATIONS, self._label(bucket), reason))

    def listing_unread(self) -> None:
        self.tally.add((UNREAD_LISTINGS,))

    def note_change(self, ref: ObjectRef, entry_id: int, what: str | None) -> None:
        """Count an out-of-band change. `what` says what differs, and is None for a deletion."""
        if self.change_log.record(ref, entry_id, what):
            self.tally.add((CHANGES, self._label(ref.bucket), "changed" if what else "deleted"))

    def _places(self, bucket: str, outcome: Outcome) -> tuple[int, int]:
        label, place = self._label(bucket), self.tally.place
        return place(REQUESTS, label, outcome), place(SERVED_BYTES, label, outcome)

    def _label(self, bucket: str) -> str:
        if len(self._labels) < MAX_BUCKETS:
            self._labels.add(bucket)
        return bucket if bucket in self._labels else OTHER
