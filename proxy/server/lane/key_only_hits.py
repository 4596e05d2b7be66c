"""The lane's hits by a card, for request lines that are read by the example of an earlier one.

In a large dataset no line comes twice, but all differ only in their key. Once one has been parsed
in full, and found to mean no more than it seems to, the others need only their key taken out.
"""

import re

import msgspec

from proxy.cache.cache import Cache
from proxy.cache.outcome import Outcome
from proxy.errors import S3Error
from proxy.origin.protocol import MAX_KEY_BYTES, ObjectRef
from proxy.server.access.grant import Grant
from proxy.server.http.target import decode
from proxy.server.http.wire import Wire
from proxy.server.lane.accounting import HitAccounting
from proxy.server.lane.patterns import Pattern
from proxy.server.lane.recogniser import PATH_CHARACTER, Line, ReadHeaders, Shape, new_tuple
from proxy.server.s3.object_read import ReadOptions
from proxy.server.s3.reply import plan_whole

_BUCKET_AND_KEY = re.compile(rb"GET /([^/]*)/(%b{1,%d})" % (PATH_CHARACTER, MAX_KEY_BYTES))
_HIT = Outcome.HIT


class _Template(msgspec.Struct):
    bucket: str
    options: ReadOptions
    grant: Grant
    read_headers: ReadHeaders
    places: tuple[int, int]  # of the counters that it adds to


class KeyOnlyHits:
    def __init__(self, cache: Cache, accounting: HitAccounting) -> None:
        self._cache = cache
        self._accounting = accounting
        self._blocks = cache.store.blocks
        self._waits = cache.store.volume.directory.waits
        self._policy = cache.store.volume.policy

    def note(self, pattern: Pattern[Shape], line: Line) -> None:
        """Of a hit by a card, with no Range header."""
        ref, _, options = line.read
        read_headers = line.read_headers
        if (
            read_headers is None or read_headers.grant is None
        ):  # a signature is checked against its line
            return
        if pattern.telling or options.conditions:
            return
        match = _BUCKET_AND_KEY.fullmatch(line.text)
        # Not so if the path has a prefix, or the bucket is in the host's name.
        if match and ref == (match[1].decode(), decode(match[2].decode()), ""):
            places = self._cache.buckets.traffic.hit_places(ref.bucket)
            template = _Template(ref.bucket, options, read_headers.grant, read_headers, places)
            pattern.key_only[match[1]] = template

    def serve(self, wire: Wire, pattern: Pattern[Shape], text: bytes) -> bool:
        """False unless it has a precedent, and is a plain hit that needs no waiting."""
        match = _BUCKET_AND_KEY.fullmatch(text)
        if match is None or self._waits.are_long:
            return False
        template: _Template | None = pattern.key_only.get(match[1])
        # A line that is kept is hot, and has a quicker way.
        if (
            template is None
            or not template.read_headers.is_kept
            or text in template.read_headers.lines
        ):
            return False
        try:
            key = match[2].decode()
            if "%" in key:
                key = decode(key)
            template.grant.require(template.bucket, key)
            record = self._cache.plain_record(new_tuple(ObjectRef, (template.bucket, key, "")))
        except (S3Error, BlockingIOError):
            return False
        if record is None or (body := self._blocks.body(record)) is None:
            return False
        head = plan_whole(template.options, record, _HIT)
        wire.write(b"".join((head, self._accounting.issue(template.places, record.size), body)))
        self._policy.on_read(record.id, 0)
        return True
