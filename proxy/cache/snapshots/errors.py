"""What a client is told when a snapshot stands in its way."""

from proxy.errors import NotFoundError, ObjectChangedError, OriginError
from proxy.store.snapshots.model import FrozenObject, SnapshotError, SnapshotInfo

# How origins say that a version is gone. Without the right to list, S3 says 403 of what is absent.
GONE_STATUSES = (403, 404, 405, 410, 412)


class VersionGoneError(ObjectChangedError):
    """The origin no longer gives the version that a snapshot names. Asking again will not help."""

    def __init__(self, info: SnapshotInfo, frozen: FrozenObject, cause: str) -> None:
        message = (
            f"The snapshot {info.name} has {info.bucket}/{frozen.key} with the ETag {frozen.etag}. "
            f"That version is not cached, and the origin no longer gives it ({cause})."
        )
        details = {"Key": frozen.key, "Snapshot": info.name}
        OriginError.__init__(self, 409, "SnapshotVersionGone", message, details=details)


def not_in_snapshot(key: str) -> NotFoundError:
    message = "The specified key does not exist."
    return NotFoundError(404, "NoSuchKey", message, details={"Key": key})


def frozen_write(info: SnapshotInfo, key: str) -> SnapshotError:
    message = (
        f"{info.bucket}/{key} is read through the snapshot {info.name}, and cannot be changed."
    )
    return SnapshotError("SnapshotIsReadOnly", message)
