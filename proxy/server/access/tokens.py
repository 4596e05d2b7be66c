"""Bearer tokens. A client key's token is `ACCESS_KEY:SECRET_KEY`. No I/O."""

from hashlib import sha256
from hmac import compare_digest

from proxy.config.settings import Settings
from proxy.errors import RequestError
from proxy.server.access.grant import Grant


class Tokens:
    def __init__(self, settings: Settings) -> None:
        self._grants = [
            (_digest(f"{key.access_key}:{key.secret_key}"), Grant.of(settings.server, key))
            for key in settings.keys.values()
        ]

    def verify(self, authorization: str) -> Grant:
        """Raises `RequestError`, which never quotes what was sent."""
        scheme, _, token = authorization.partition(" ")
        sent = _digest(token.strip())
        matches = [grant for digest, grant in self._grants if compare_digest(digest, sent)]
        if scheme.lower() != "bearer" or not matches:
            text = "This server has client keys. Send one as the token ACCESS_KEY:SECRET_KEY."
            raise RequestError(401, "InvalidToken", text, headers={"WWW-Authenticate": "Bearer"})
        return matches[0]


def _digest(token: str) -> bytes:
    """Secrets are compared as digests, so that timing does not reveal their length."""
    return sha256(token.encode(errors="surrogateescape")).digest()
