"""Hits on small objects whose request lines differ from an earlier one only in the key.

In a large dataset no line comes twice, so remembering lines gains nothing. But once one has been
parsed in full, and has proved to be a plain `GET /BUCKET/KEY`, it is a template for the rest.
"""

import re

import msgspec

from proxy.errors import S3Error
from proxy.origin.protocol import MAX_KEY_BYTES, ObjectRef
from proxy.server.access.grant import Grant
from proxy.server.http.target import decode
from proxy.server.http.wire import Wire
from proxy.server.lane.patterns import Pattern
from proxy.server.lane.recogniser import PATH_CHARACTER, Line, ReadHeaders, Shape, new_tuple
from proxy.server.lane.small_hits import SmallHits
from proxy.server.s3.object_read import ObjectRead, ReadOptions

_BUCKET_AND_KEY = re.compile(
    rb"GET /((?:_/snapshot/[^/]+/)?[^/]*)/(%b{1,%d})" % (PATH_CHARACTER, MAX_KEY_BYTES)
)


class _Template(msgspec.Struct):
    bucket: str
    options: ReadOptions
    grant: Grant
    headers: ReadHeaders


class KeyOnlyHits:
    def __init__(self, small_hits: SmallHits) -> None:
        self._small_hits = small_hits

    def note(self, pattern: Pattern[Shape], line: Line) -> None:
        """Make a template of a line that was a hit on a whole small object, if it can be one."""
        ref, _, options = line.read
        headers = line.read_headers
        # Where there are client keys, each signature must be checked against its parsed line.
        if headers is None or headers.grant is None or pattern.significant or options.conditions:
            return
        match = _BUCKET_AND_KEY.fullmatch(line.text)
        before_key = f"_/snapshot/{options.snapshot}/" * bool(options.snapshot) + ref.bucket
        # The two differ if the path has another prefix, or the bucket is in the host's name.
        if match and (before_key, ref.key) == (match[1].decode(), decode(match[2].decode())):
            pattern.key_only[match[1]] = _Template(ref.bucket, options, headers.grant, headers)

    def serve(self, wire: Wire, pattern: Pattern[Shape], text: bytes) -> bool:
        """False unless the line fits a template, and is a plain hit that needs no waiting."""
        match = _BUCKET_AND_KEY.fullmatch(text)
        template: _Template | None = pattern.key_only.get(match[1]) if match else None
        # A line that the recogniser has kept is a hot object's, whose planned hit is quicker.
        if not (match and template and template.headers.is_kept) or text in template.headers.lines:
            return False
        try:
            key = match[2].decode()
            if "%" in key:
                key = decode(key)
            template.grant.require(template.bucket, key)
        except S3Error:
            return False
        ref = new_tuple(ObjectRef, (template.bucket, key, ""))
        read = new_tuple(ObjectRead, (ref, None, template.options))
        return self._small_hits.serve_if_ready(wire, read)
