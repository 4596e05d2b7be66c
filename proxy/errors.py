"""What can go wrong, named for the party at fault."""

from collections.abc import Mapping


class StartError(Exception):
    """The server cannot start. The message is for the operator, and names the cause."""


class S3Error(Exception):
    """A failure that a client is told of, in S3's terms."""

    def __init__(
        self,
        status: int,
        code: str,
        message: str,
        *,
        details: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(f"{code}: {message}")
        self.status = status
        self.code = code
        self.message = message
        self.details = details or {}  # further elements of the <Error> document
        self.headers = headers or {}


class RequestError(S3Error):
    """The request is malformed, not allowed, or asks for what the object cannot give."""


class OriginError(S3Error):
    """The origin refused, failed or could not be reached."""


class NotFoundError(OriginError):
    """The origin said, without ambiguity, that it has no such object."""


class BrokenBodyError(OriginError):
    """A download stalled, was cut off or ended short. The rest may be asked for again."""

    def __init__(self, message: str) -> None:
        super().__init__(502, "BadGateway", message)


class ChecksumError(OriginError):
    """A download does not have the checksum that the origin gave for it."""

    def __init__(self, algorithm: str) -> None:
        super().__init__(502, "BadDigest", f"The origin's bytes fail its {algorithm} checksum.")


class ObjectChangedError(OriginError):
    """The origin no longer has the version whose bytes were being fetched."""

    def __init__(self) -> None:
        super().__init__(503, "SlowDown", "The object changed while it was being read.")


class DiskError(S3Error):
    """The cache's disk failed. Reads never show this: they turn to the origin."""

    def __init__(self, cause: object) -> None:
        super().__init__(500, "InternalError", f"The cache's disk failed: {cause}")
