"""What a client may do, once it is known. Every way into the proxy asks this. No I/O."""

import re
from dataclasses import dataclass

from proxy.config.settings import KeySettings, ServerSettings
from proxy.errors import RequestError

_PARENT_SEGMENT = re.compile(r"(?:^|[/\\])\.\.(?:[/\\]|$)")


def denied(message: str) -> RequestError:
    return RequestError(403, "AccessDenied", message)


@dataclass(frozen=True, slots=True)
class Grant:
    read_only: bool
    buckets: frozenset[str] | None  # None is all of them
    admin: bool
    changes_policy: bool

    @classmethod
    def of(cls, server: ServerSettings, key: KeySettings | None = None) -> "Grant":
        """The server's limits and the key's together. With no key, the server's alone."""
        lists = [server.allowed_buckets, key.buckets if key else None]
        limits = [frozenset(names) for names in lists if names is not None]
        return cls(
            read_only=server.read_only or (key is not None and key.read_only),
            buckets=frozenset.intersection(*limits) if limits else None,
            admin=key is None or key.admin,
            changes_policy=server.allow_policy_changes,
        )

    def allows(self, bucket: str) -> bool:
        return self.buckets is None or bucket in self.buckets

    def require(self, bucket: str, key: str = "", *, write: bool = False) -> None:
        """Raises `RequestError`. `write` means a change at the origin, and not in the cache."""
        if write and self.read_only:
            raise denied("This key, or the whole server, is read-only.")
        if self.buckets is None:
            return
        if bucket not in self.buckets:
            raise denied(f"The bucket {bucket!r} is not among those allowed.")
        if ".." in key and _PARENT_SEGMENT.search(key):
            # An origin that resolves dots would leave the bucket.
            raise denied("Where buckets are limited, a key cannot have a '..' segment.")

    def require_admin(self) -> None:
        if not self.admin:
            raise denied("The control API needs an admin key.")
