"""What a cluster's headers say of an object, and version conditions that we check ourselves."""

from dataclasses import replace

import msgspec

from proxy.freshness import normalise
from proxy.freshness.attributes import Attributes
from proxy.freshness.comparison import compare
from proxy.origin.protocol import Digest, ObjectInfo


def describe(plain: ObjectInfo) -> ObjectInfo:
    """Move the `Ais-` headers into the attributes. As headers they differ from read to read."""
    own = {name.lower(): value for name, value in plain.headers if is_clusters_own(name)}
    kind, value = own.get("ais-checksum-type"), own.get("ais-checksum-value")
    xxhash = normalise.xxhash(kind, value)
    md5 = normalise.md5(value) if kind == "md5" else None
    known = plain.attributes
    attributes = replace(known, xxhash=xxhash or known.xxhash, md5=md5 or known.md5)
    # The count of versions starts again after a delete, so by itself it proves nothing.
    is_identified = bool(attributes.xxhash or attributes.md5 or attributes.etag)
    if is_identified:
        version = normalise.version(own.get("ais-version")) or known.version
        attributes = replace(attributes, version=version)
    sums = {"xxhash64": xxhash, "md5": md5}
    return ObjectInfo(
        attributes,
        [(name, value) for name, value in plain.headers if not is_clusters_own(name)],
        [*plain.digests, *(Digest(name, digits) for name, digits in sums.items() if digits)],
        msgspec.json.encode(attributes).decode() if is_identified else None,
    )


def is_clusters_own(header: str) -> bool:
    return header.lower().startswith("ais-")


def holds(pin: str, found: Attributes) -> bool:
    """A cluster ignores If-Match, and its HEAD and GET tell different facts: so we compare."""
    try:
        expected = msgspec.json.decode(pin, type=Attributes)
    except msgspec.DecodeError:
        return False
    return compare(expected, found, same_source=True, min_matches=1).same
