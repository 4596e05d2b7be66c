"""How a command fails."""


class CommandError(Exception):
    """The message is one line, for the user."""


class UnreachableError(CommandError):
    """There is no talking to the server, so no later request will fare better."""


class RefusedError(CommandError):
    """The server answered with an error."""

    def __init__(self, message: str, code: str) -> None:
        super().__init__(message)
        self.code = code
