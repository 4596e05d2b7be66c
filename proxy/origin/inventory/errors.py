from proxy.errors import OriginError


class VersionsRefusedError(OriginError):
    """The origin will not list versions. A listing without them may yet work."""

    def __init__(self, cause: OriginError) -> None:
        message = f"The origin does not list versions: {cause.message}"
        super().__init__(cause.status, cause.code, message)


class HistoryUnknownError(OriginError):
    """What the origin keeps does not tell which objects it had at the time asked for."""

    def __init__(self, reason: str) -> None:
        message = f"What the bucket held at that time cannot be known: {reason}."
        super().__init__(400, "InvalidRequest", message)
