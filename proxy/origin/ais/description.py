"""What a cluster's headers say of an object, and version conditions that we check ourselves."""

import re
from dataclasses import replace

import msgspec

from proxy.freshness import normalise
from proxy.freshness.attributes import Attributes
from proxy.freshness.comparison import compare
from proxy.origin.protocol import Digest, Headers, ObjectInfo

# The ETag that a cluster makes up for an object that has none: its checksum, and a time.
_MADE_UP_ETAG = re.compile(r'"?v1-([0-9a-f]+)-[0-9a-z]+"?')
_FACTS = ("ais-checksum-type", "ais-checksum-value", "ais-version")


def describe(plain: ObjectInfo) -> ObjectInfo:
    """Move the `Ais-` headers into the attributes. As headers they differ from read to read."""
    own = {name.lower(): value for name, value in plain.headers if is_clusters_own(name)}
    kind, value = own.get("ais-checksum-type"), own.get("ais-checksum-value")
    xxhash = normalise.xxhash(kind, value)
    md5 = normalise.md5(value) if kind == "md5" else None
    known = replace(plain.attributes, etag=steady_etag(plain.attributes.etag or "") or None)
    attributes = replace(known, xxhash=xxhash or known.xxhash, md5=md5 or known.md5)
    # The count of versions starts again after a delete, so by itself it proves nothing.
    is_identified = bool(attributes.xxhash or attributes.md5 or attributes.etag)
    if is_identified:
        version = normalise.version(own.get("ais-version")) or known.version
        attributes = replace(attributes, version=version)
    sums = {"xxhash64": xxhash, "md5": md5}
    # Go capitalises each word of a header's name, and S3's clients show metadata as it is spelled.
    kept = [
        (name.lower() if name.lower().startswith("x-amz-meta-") else name, value)
        for name, value in plain.headers
        if not is_clusters_own(name)
    ]
    return ObjectInfo(
        attributes,
        with_steady_etag(kept),
        [*plain.digests, *(Digest(name, digits) for name, digits in sums.items() if digits)],
        msgspec.json.encode(attributes).decode() if is_identified else None,
    )


def with_native_facts(plain: ObjectInfo, native: Headers) -> ObjectInfo:
    """Add to an S3 GET's answer what only a native HEAD says, if both are of one version."""
    own = {name.lower(): value for name, value in native}
    custom = dict(
        value.partition("=")[::2] for name, value in native if name.lower() == "ais-custom-md"
    )
    etag = normalise.etag(custom.get("ETag") or own.get("ais-checksum-value"))
    is_same = not plain.attributes.etag or etag == steady_etag(plain.attributes.etag)
    # Of an object that it does not hold, a cluster only repeats the backend's user metadata.
    if own.get("ais-present") != "true" or not is_same:
        return plain
    added = [(name, own[name]) for name in _FACTS if name in own]
    if content_type := custom.get("Content-Type"):  # its GET calls every object binary
        added.append(("Content-Type", content_type))
    replaced = {name.lower() for name, _ in added}
    kept = [pair for pair in plain.headers if pair[0].lower() not in replaced]
    return replace(plain, headers=[*kept, *added])


def steady_etag(etag: str) -> str:
    """Without quotes. A made-up ETag loses its time, which a listing does not know."""
    made_up = _MADE_UP_ETAG.fullmatch(etag)
    return made_up[1] if made_up else etag.strip('"')


def with_steady_etag(headers: Headers) -> Headers:
    return [
        (name, f'"{steady_etag(value)}"' if name.lower() == "etag" else value)
        for name, value in headers
    ]


def is_clusters_own(header: str) -> bool:
    return header.lower().startswith("ais-")


def holds(pin: str, found: Attributes) -> bool:
    """A cluster ignores If-Match, and its HEAD and GET tell different facts: so we compare."""
    try:
        expected = msgspec.json.decode(pin, type=Attributes)
    except msgspec.DecodeError:
        return False
    return compare(expected, found, same_source=True, min_matches=1).same
