"""The one place where a request gets in: by its key, or with no keys by where it is from."""

from proxy.config.settings import Settings
from proxy.server.access.claim import Message
from proxy.server.access.grant import Grant
from proxy.server.access.hosts import Hosts, refuse_cross_site
from proxy.server.access.keyring import Admission, Keyring
from proxy.server.access.tokens import Tokens


class Gate:
    def __init__(self, settings: Settings, *, on_loopback: bool) -> None:
        self.hosts = Hosts(settings.server)
        self.keyring = Keyring(settings) if settings.keys else None
        self._tokens = Tokens(settings)
        self._anonymous = Grant.of(settings.server)
        # Beyond loopback, clients come by names that we cannot know.
        self._checks_host = on_loopback

    def admit(self, message: Message, now: float) -> Admission:
        """Raises `RequestError`. What the client may then do is for its grant to say."""
        if self.keyring:
            return self.keyring.verify(message, now)
        refuse_cross_site(message.headers)
        return Admission(self.admit_anonymous(message.headers.get("host", "")))

    def admit_bearer(self, message: Message, now: float) -> Grant:
        """As `admit`, for AIStore's clients, which send a token and cannot sign."""
        if self.keyring:
            return self._tokens.verify(message.headers.get("authorization", ""))
        return self.admit(message, now).grant

    def admit_preflight(self, bucket: str, key: str) -> None:
        """A CORS preflight names no client key, so only the server's own limits bind it."""
        self._anonymous.require(bucket, key)

    def admit_anonymous(self, host: str) -> Grant:
        """For a server with no keys, and a request with none of `BROWSER_HEADERS`."""
        if self._checks_host:
            self.hosts.refuse_foreign(host)
        return self._anonymous
