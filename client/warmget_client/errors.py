"""What can go wrong. Each takes a message alone, since a DataLoader rebuilds errors from one."""


class WarmgetError(Exception):
    """The base of this package's errors."""


class RefusedError(WarmgetError):
    """The server answered with an error that trying again would not cure."""


class MissingObjectError(RefusedError):
    """An object, its bucket or a job does not exist."""


class UnavailableError(WarmgetError):
    """The server, or its origin, did not answer within the client's `retry_for`."""


class ShortBatchError(WarmgetError):
    """The answer to a batch did not hold exactly the objects that were asked for."""
