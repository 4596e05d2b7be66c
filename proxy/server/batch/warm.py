"""Entries that are plain hits on few bytes: read at once, as the hit lane does, with no task."""

from proxy.cache.cache import Cache
from proxy.errors import S3Error
from proxy.origin.protocol import ObjectRef
from proxy.server.batch.request import Wanted
from proxy.store.disk.files import Extent
from proxy.store.small.records import MAX_OBJECT_BYTES

Bytes = bytes | bytearray | memoryview


class WarmReads:
    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._blocks = cache.store.blocks
        self._waits = cache.store.volume.directory.waits
        self._policy = cache.store.volume.policy
        self._followers = cache.store.volume.followers
        self._counts = cache.buckets.traffic.cells
        self._hit_places = cache.buckets.traffic.hit_places

    def read(self, wanted: Wanted, ref: ObjectRef, snapshot: str) -> Bytes | None:
        """None leaves the entry to the ordinary read path, which also reports any failure."""
        if wanted.archpath or self._waits.are_long:
            return None
        try:
            record = None if wanted.length else self._cache.plain_record(ref, snapshot)
            if record is None:
                entry_id, body = self._from_entry(wanted, ref, snapshot)
            else:
                entry_id, body = record.id, self._blocks.body(record)
        except (S3Error, BlockingIOError):
            return None
        if body is None:
            return None
        self._policy.on_read(entry_id, wanted.start)
        if self._followers.taken[0]:
            self._followers.note_read(ref, len(body))
        requests, served_bytes = self._hit_places(ref.bucket)
        self._counts[requests] += 1
        self._counts[served_bytes] += len(body)
        return body

    def _from_entry(
        self, wanted: Wanted, ref: ObjectRef, snapshot: str
    ) -> tuple[int, Bytes | None]:
        entry = self._cache.plain_hit(ref, snapshot=snapshot)
        span = wanted.span(entry.size) if entry else None
        if entry is None or span is None or span.length > MAX_OBJECT_BYTES:
            return 0, None
        piece = self._blocks.ready(entry, span) if span.length else b""
        if isinstance(piece, Extent):
            piece = piece.file.read_if_resident(piece.span.start, piece.span.length)
        return entry.id, piece if piece is not None and len(piece) == span.length else None
