"""May this copy be served without asking anyone? This module is the only place that decides.

The invariant: a read is answered without the origin only from what the index says of the object
*now*, and only if that row is trusted. So there are two questions.

1. Is the row trusted? It is *settled* if it came from the bucket's present source, no write or
   listing has put it in doubt, and it was checked after the last event that may have lost a change:
   a power cut, say, or its bucket's name leading elsewhere for a while. On a validating bucket, its
   last check must also be recent enough.
   Under a snapshot none of that matters: the row is trusted if it holds the version that is named.

2. Is what a worker remembers of the row still what the index says? To spare hits a query, there are
   four layers of memory, from the quickest:

   | layer               | where                           | invalidated by                       |
   |---------------------|---------------------------------|--------------------------------------|
   | cached response     | `server/lane/response_cache.py` | its stamp changing                   |
   | planned hit         | `server/lane/hit.py`            | the same, or its hot entry leaving   |
   | hot entry           | `store/index/catalog.py`        | its stamp changing                   |
   | small-object record | `store/small/records.py`        | being withdrawn, before its row does |

   A *stamp* is an integer in shared memory, in a slot chosen by the hash of the object's name.
   Every change to a row changes its stamp. Hot entries and records hold the row's facts, and are
   put to the first question at every use. The top two layers hold the answer itself, so they are
   kept only where time cannot change it, and whatever else could change it changes every stamp.

The order of the steps closes these races between a writer W and a reader R on another worker:

- W changes the stamp after its commit, and R reads the stamp before the row. Had W done it before,
  R could pair the new stamp with the old row, and keep that for good. As it is, R at worst pairs
  the old stamp with the new row, and looks again.
- W withdraws the record before its commit, and posts the new one afterwards. Records have no stamp,
  so that R must never be able to find one that is older than the row.
- W publishes new bucket properties or snapshots and then changes every stamp, and R reads them
  after the stamp. So R cannot remember an answer under the new stamp that the old ones allowed.

W tells no client that it is done until it has taken all of its steps. If it dies between two, the
supervisor changes every stamp.
"""

from typing import Protocol

from proxy.freshness.decision import oldest_good_check
from proxy.freshness.properties import Properties
from proxy.origin.protocol import ObjectRef
from proxy.store.model.entry import Entry
from proxy.store.shared.memory import NAME_SLOTS, Cell, Shared
from proxy.store.small.records import SmallRecords
from proxy.store.snapshots.model import FrozenObject

# The stamp of something that is good for the present moment only. No slot ever holds it.
UNSTAMPED = -1


class Stamped(Protocol):
    """Something that a worker remembers of one row."""

    @property
    def slot(self) -> int: ...
    @property
    def stamp(self) -> int: ...


class Copy(Protocol):
    """What a row says of where its object came from, and of when that was last confirmed."""

    @property
    def source(self) -> str: ...
    @property
    def checked_at(self) -> int: ...
    @property
    def fresh(self) -> bool: ...
    @property
    def doubted(self) -> int: ...


class Rules(Protocol):
    """The bucket that a copy is read through."""

    @property
    def name(self) -> str: ...
    @property
    def source(self) -> str: ...
    @property
    def properties(self) -> Properties: ...


class Validity:
    def __init__(self, shared: Shared, records: SmallRecords) -> None:
        self._shared = shared
        self._stamps = shared.stamps
        self._cells = shared.cells
        self._name_trusted_after = shared.name_trusted_after
        self._records = records

    def is_settled(self, copy: Copy, bucket: Rules) -> bool:
        """Whether a read that does not ask for validation may do without it."""
        return (
            copy.source == bucket.source
            and not copy.doubted
            and copy.checked_at > self._cells[Cell.TRUSTED_AFTER]
            and copy.checked_at > self._name_trusted_after[hash(bucket.name) % NAME_SLOTS]
        )

    def trusts(self, copy: Copy, bucket: Rules, arrived_at: int, *, latest: bool) -> bool:
        """Whether what we have already heard from the origin is good enough for this read."""
        properties = bucket.properties
        if (latest or properties.validates) and not copy.fresh:
            return False  # a cache between us and the origin may have answered from its copy
        if copy.checked_at >= arrived_at:
            return copy.source == bucket.source
        oldest = oldest_good_check(properties, latest=latest, arrived_at=arrived_at)
        return copy.checked_at >= oldest and self.is_settled(copy, bucket)

    def allows_plain_hit(self, copy: Copy, bucket: Rules) -> bool:
        """The same for a read without `latest` that arrives now."""
        if bucket.properties.validates:
            return self.trusts(copy, bucket, self._shared.now(), latest=False)
        return self.is_settled(copy, bucket)

    @staticmethod
    def holds_frozen(copy: Entry, bucket: Rules, frozen: FrozenObject) -> bool:
        """An ETag promises nothing outside the store that gave it, so the source counts too."""
        etag = copy.facts.attributes.etag
        return copy.source == bucket.source and frozen.is_held_by(copy.size, etag)

    @staticmethod
    def may_remember_answer(entry: Stamped, bucket: Rules, *, is_frozen: bool = False) -> bool:
        """Whether a plain hit stays right while its stamp does. Get the bucket after the entry."""
        properties = bucket.properties
        checks = (properties.validates and not is_frozen) or properties.checksum_warm_get
        return entry.stamp != UNSTAMPED and not checks

    def is_current(self, remembered: Stamped) -> bool:
        return remembered.stamp == self._stamps[remembered.slot]

    def stamp_in(self, slot: int) -> int:
        """Read it before the row that it is to stand for."""
        return self._stamps[slot]

    def before_commit(self, ref: ObjectRef) -> int:
        """Announce a change to the object's row. Returns the stamp to give `after_commit`."""
        self._records.withdraw(ref)
        return self._shared.now()

    def after_commit(self, ref: ObjectRef, stamp: int) -> None:
        self._shared.restamp(ref, stamp)
