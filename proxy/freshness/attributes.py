"""What is known of an object, in the form in which it is compared."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Attributes:
    """Normalised facts of one version of an object. `None` is absent, and matches nothing."""

    size: int
    version: str | None = None
    etag: str | None = None  # no quotes, hex in lower case; a weak one keeps its `W/`
    xxhash: str | None = None  # 16 hex digits
    md5: str | None = None  # 32 hex digits
    crc32c: str | None = None  # 8 hex digits; a composite one ends in `-PARTS`
