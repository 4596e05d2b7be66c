"""The lane's hits on small objects that are not hot: answered from their records, with no query."""

import asyncio
from collections.abc import Callable

from proxy.cache.cache import Cache
from proxy.cache.outcome import Outcome
from proxy.errors import S3Error
from proxy.server.http.wire import Wire
from proxy.server.lane.accounting import HitAccounting
from proxy.server.lane.recogniser import Line, parse_range
from proxy.server.s3.object_read import ObjectRead
from proxy.server.s3.reads import Rest
from proxy.server.s3.reply import plan
from proxy.store.model.description import tells_of_archive

_HIT = Outcome.HIT


class SmallHits:
    def __init__(
        self,
        cache: Cache,
        accounting: HitAccounting,
        answer_otherwise: Callable[[Wire, Line, bytes | None], Rest],
    ) -> None:
        self._cache = cache
        self._accounting = accounting
        self._answer_otherwise = answer_otherwise
        self._blocks = cache.store.blocks
        self._lookahead = cache.store.lookahead
        self._waits = cache.store.volume.directory.waits
        self._policy = cache.store.volume.policy
        self._followers = cache.store.volume.followers
        self._hit_places = cache.buckets.traffic.hit_places

    def serve(self, wire: Wire, line: Line, wanted: bytes | None) -> bool | Rest:
        """As `Lane.serve`."""
        try:
            response = self._respond(line.read, wanted, may_open=not self._waits.are_long)
        except BlockingIOError:
            return self._serve_from_disk(wire, line, wanted)
        if response:
            wire.write(response)
        return response is not None

    def serve_if_ready(self, wire: Wire, read: ObjectRead) -> bool:
        """Answer a read of a whole object, if it is a plain hit that needs no waiting."""
        response = None if self._waits.are_long else self._respond_if_ready(read, None)
        if response:
            wire.write(response)
        return response is not None

    async def _serve_from_disk(self, wire: Wire, line: Line, wanted: bytes | None) -> None:
        response = None
        if not self._waits.are_long:
            await asyncio.sleep(0)  # the first try started the read, which may be done by now
            response = self._respond_if_ready(line.read, wanted)
        if response is None:
            await self._lookahead.page_in_record(line.read.ref)
            response = self._respond_if_ready(line.read, wanted)
        if response is None:  # it is damaged, or has just changed
            await self._answer_otherwise(wire, line, wanted)
        else:
            await wire.send_bytes(response)

    def _respond_if_ready(self, read: ObjectRead, wanted: bytes | None) -> bytes | None:
        try:
            return self._respond(read, wanted, may_open=True)
        except BlockingIOError:
            return None

    def _respond(self, read: ObjectRead, wanted: bytes | None, may_open: bool) -> bytes | None:
        """None unless it is a plain hit by a record. Raises `BlockingIOError` if it must wait."""
        ref, _, options = read
        try:
            if (
                options.latest
                or (record := self._cache.plain_record(ref, options.snapshot)) is None
                or (not options.has_body and tells_of_archive(record))
            ):
                return None
            head, (start, stop) = plan(options, parse_range(wanted), record, _HIT)
        except S3Error:
            return None
        body: bytes | bytearray | None = b""
        if start != stop:
            body = self._blocks.body(record) if may_open else None
        if body is None:
            raise BlockingIOError
        if options.has_body:
            self._policy.on_read(record.id, start)
            if self._followers.taken[0]:
                self._followers.note_read(ref, stop - start)
        ending = self._accounting.issue(self._hit_places(ref.bucket), stop - start)
        return b"".join((head, ending, body if wanted is None else body[start:stop]))
