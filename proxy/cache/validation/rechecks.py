"""How often a cached copy is validated because it would refuse a read with 412 or 416.

The client may know of a newer version than we do. But some clients read past the end to find it,
so each key has a small budget of such checks, which all workers share.
"""

from collections.abc import Hashable

from proxy.origin.protocol import ObjectRef
from proxy.store.shared.memory import Shared

# In one period, a key is checked once for each distinct request, and for this many of them.
_PERIOD_NS = 5 * 10**9
_MOST_IN_A_PERIOD = 3


class Rechecks:
    def __init__(self, shared: Shared) -> None:
        self._now = shared.now
        self._checked_at = shared.rechecks

    def allows(self, ref: ObjectRef, request: Hashable) -> bool:
        return self._has_lapsed((ref, request)) and self._free_slot(ref) is not None

    def spend(self, ref: ObjectRef, request: Hashable) -> None:
        """Call it once the check is over: readers who come during it must not be turned away."""
        if self._has_lapsed((ref, request)) and (slot := self._free_slot(ref)) is not None:
            for key in ((ref, request), (ref, slot)):
                self._checked_at.put(key, self._now())

    def _free_slot(self, ref: ObjectRef) -> int | None:
        slots = range(_MOST_IN_A_PERIOD)
        return next((slot for slot in slots if self._has_lapsed((ref, slot))), None)

    def _has_lapsed(self, key: Hashable) -> bool:
        return self._now() - self._checked_at.get(key) > _PERIOD_NS
