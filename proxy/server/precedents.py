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
from proxy.server.object_read import ReadOptions
from proxy.server.patterns import Pattern
from proxy.server.receipts import Receipts
from proxy.server.recogniser import PATH_CHARACTER, Line, Manner, Shape, new_tuple
from proxy.server.reply import plan_whole
from proxy.server.target import decode
from proxy.server.wire import Wire

_BUCKET_AND_KEY = re.compile(rb"GET /([^/]*)/(%b{1,%d})" % (PATH_CHARACTER, MAX_KEY_BYTES))
_HIT = Outcome.HIT


class _Precedent(msgspec.Struct):
    bucket: str
    options: ReadOptions
    grant: Grant
    manner: Manner
    places: tuple[int, int]  # of the counters that it adds to


class Precedents:
    def __init__(self, cache: Cache, receipts: Receipts) -> None:
        self._cache = cache
        self._receipts = receipts
        self._blocks = cache.store.blocks
        self._waits = cache.store.volume.directory.waits
        self._policy = cache.store.volume.policy

    def note(self, pattern: Pattern[Shape], line: Line) -> None:
        """Of a hit by a card, with no Range header."""
        ref, _, options = line.read
        manner = line.manner
        if manner is None or manner.grant is None:  # a signature is checked against its line
            return
        if pattern.telling or options.conditions:
            return
        match = _BUCKET_AND_KEY.fullmatch(line.text)
        # Not so if the path has a prefix, or the bucket is in the host's name.
        if match and ref == (match[1].decode(), decode(match[2].decode()), ""):
            places = self._cache.buckets.traffic.hit_places(ref.bucket)
            precedent = _Precedent(ref.bucket, options, manner.grant, manner, places)
            pattern.precedents[match[1]] = precedent

    def serve(self, wire: Wire, pattern: Pattern[Shape], text: bytes) -> bool:
        """False unless it has a precedent, and is a plain hit that needs no waiting."""
        match = _BUCKET_AND_KEY.fullmatch(text)
        if match is None or self._waits.are_long:
            return False
        precedent: _Precedent | None = pattern.precedents.get(match[1])
        # A line that is kept is hot, and has a quicker way.
        if precedent is None or not precedent.manner.is_kept or text in precedent.manner.lines:
            return False
        try:
            key = match[2].decode()
            if "%" in key:
                key = decode(key)
            precedent.grant.require(precedent.bucket, key)
            card = self._cache.plain_card(new_tuple(ObjectRef, (precedent.bucket, key, "")))
        except (S3Error, BlockingIOError):
            return False
        if card is None or (body := self._blocks.body(card)) is None:
            return False
        head = plan_whole(precedent.options, card, _HIT)
        wire.write(b"".join((head, self._receipts.issue(precedent.places, card.size), body)))
        self._policy.on_read(card.id, 0)
        return True
