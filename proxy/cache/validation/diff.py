"""What has changed or vanished out of band, and why. It only looks: the cache stays as it is."""

from enum import StrEnum
from typing import NamedTuple

from proxy.cache.buckets.buckets import Bucket
from proxy.cache.validation.listing_merge import CopyState, MergedKey, compare_copy
from proxy.errors import NotFoundError, OriginError
from proxy.freshness.comparison import Verdict
from proxy.origin.protocol import ObjectRef


class Status(StrEnum):
    OK = "ok"
    VERSION_CHANGED = "version-changed"
    DELETED = "deleted"
    REMOTE_ERROR = "remote-error"


class Difference(NamedTuple):
    status: Status
    reason: str


_DELETED = Difference(Status.DELETED, "the origin no longer has it")


async def explain(bucket: Bucket, merged: MergedKey) -> Difference:
    """How a cached object stands, with a HEAD if the listing cannot decide."""
    assert merged.cached is not None
    if merged.state is not CopyState.UNDECIDED:
        return _difference(merged.verdict) if merged.verdict else _DELETED
    try:
        found = await bucket.origin.head(ObjectRef(bucket.name, merged.key), fresh=True)
    except NotFoundError:
        return _DELETED
    except OriginError as error:
        return Difference(Status.REMOTE_ERROR, str(error))
    return _difference(compare_copy(bucket, merged.cached, found.attributes))


def _difference(verdict: Verdict) -> Difference:
    return Difference(Status.OK if verdict.same else Status.VERSION_CHANGED, str(verdict))
