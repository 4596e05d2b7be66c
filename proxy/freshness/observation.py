"""What an answer on its way to a client says of an object's current version."""

import msgspec

from proxy.freshness.attributes import Attributes


class Observation(msgspec.Struct, frozen=True, gc=False):
    """One entry of a listing, or the like from a relayed read. `None` is what it does not say."""

    key: str
    size: int | None
    etag: str | None  # this and the version are normalised as in `Attributes`
    version: str | None = None
    last_modified: str = ""  # as it was sent

    def attributes(self, cached: Attributes) -> Attributes:
        """To compare with the copy's. A size that is not stated cannot differ."""
        return Attributes(cached.size if self.size is None else self.size, self.version, self.etag)
