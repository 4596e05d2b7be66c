"""Changes made at the origin without the proxy. Each is logged once, and the latest are kept."""

import logging
import time
from typing import NamedTuple

import msgspec

from proxy.counters import shared_integers
from proxy.freshness.attributes import Attributes
from proxy.freshness.comparison import Verdict
from proxy.origin.protocol import ObjectRef
from proxy.store.shared.tables import HintTable, MessageTable

log = logging.getLogger(__name__)

KEPT = 100
_DELETED = "deleted at the origin"


class OutOfBandChange(NamedTuple):
    at: float  # seconds since 1970
    bucket: str
    key: str
    what: str


def what_differs(verdict: Verdict, cached: Attributes, remote: Attributes) -> str:
    """Describe the change in words. The verdict must be one that `differs`."""
    kind = verdict.reason.removesuffix("_differs")
    # An MD5 may have been read from the ETag.
    old, new = (getattr(side, kind) for side in (cached, remote))
    old, new = cached.etag if old is None else old, remote.etag if new is None else new
    return f"{kind} differs: was {old}, is now {new}"


class ChangeLog:
    """Made before the workers fork. With no lock, two that write at once may keep only one."""

    def __init__(self) -> None:
        self._ring = MessageTable()
        self._written = shared_integers(1)
        self._known = HintTable()

    def record(self, ref: ObjectRef, entry_id: int, what: str | None) -> bool:
        """`what` is None for a deletion. Returns False if this was known of the entry already.

        Many readers share one HEAD, and a copy may outlive its object, so most reports are repeats.
        """
        identity = ref, entry_id, what is None
        if self._known.get(identity):
            return False
        self._known.put(identity, 1)
        found = OutOfBandChange(time.time(), ref.bucket, ref.key, what or _DELETED)
        fields = {"bucket": found.bucket, "key": found.key, "what": found.what}
        log.info("%s/%r changed out of band: %s", *fields.values(), extra={"fields": fields})
        self._written[0] += 1
        self._ring.post(self._written[0] % KEPT, 1, msgspec.json.encode(found))
        return True

    def recent(self) -> list[OutOfBandChange]:
        """The newest first."""
        messages = filter(None, (self._ring.read(place, since=1) for place in range(KEPT)))
        return sorted(
            (OutOfBandChange(*msgspec.json.decode(each)) for each in messages), reverse=True
        )
