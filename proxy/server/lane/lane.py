"""The hit lane: simple reads, taken straight from the socket's callback.

aiohttp spends several times as long on a request as a hit takes. So the lane sees each read from
an idle connection first, and takes it if it holds exactly one whole GET or HEAD of an object. A
plain hit is answered at once, with no task; any other read by the same `answer_read` as on
aiohttp's path. The lane declines whatever is unusual, before it has written anything.

The ways to a plain hit are tried from the cheapest: a cached response, a small-object record (by
the key alone, or else by the parsed line), and the entry. `store/validity.py` says when each holds.
"""

from proxy.cache.cache import Cache
from proxy.errors import S3Error
from proxy.origin.ranges import Span
from proxy.server.access.gate import Gate
from proxy.server.http.request_log import LoggedRequest, RequestLog
from proxy.server.http.wire import Wire
from proxy.server.lane.accounting import HitAccounting
from proxy.server.lane.hit import Hit
from proxy.server.lane.key_only_hits import KeyOnlyHits
from proxy.server.lane.member_hits import MemberHits
from proxy.server.lane.patterns import Pattern, Values
from proxy.server.lane.recogniser import Line, Recogniser, Shape, parse_range
from proxy.server.lane.response_cache import CachedResponse, ResponseCache, Responses
from proxy.server.lane.small_hits import SmallHits
from proxy.server.s3.object_read import ObjectRead
from proxy.server.s3.reads import Rest, answer_read, send_body
from proxy.store.disk.files import Extent
from proxy.store.model.description import tells_of_archive
from proxy.store.model.entry import Entry


class Lane:
    def __init__(self, cache: Cache, gate: Gate, request_log: RequestLog) -> None:
        self._request_log = request_log
        self._cache = cache
        self._recogniser = Recogniser(gate)
        self._patterns = self._recogniser.patterns
        self._has_keys = gate.keyring is not None
        self._accounting = HitAccounting(cache, request_log)
        self._small_hits = SmallHits(cache, self._accounting, self._answer)
        self._key_only = KeyOnlyHits(self._small_hits)
        signatures = self._recogniser if self._has_keys else None
        self._members = MemberHits(cache, self._accounting, signatures, self._finish_hit)
        self._validity = cache.store.volume.validity
        self._response_cache = ResponseCache()
        self._blocks = cache.store.blocks
        self._policy = cache.store.volume.policy
        self._followers = cache.store.volume.followers
        self._hit_places = cache.buckets.traffic.hit_places

    def serve(self, data: bytes, wire: Wire) -> bool | Rest:
        """False if it declines, and True if it has answered; or else what is left to do."""
        pattern, holes, request_key = self._patterns.find(data)
        if pattern is None:
            return False
        cached: CachedResponse | None = pattern.responses.get(request_key)
        if cached is None or not self._validity.is_current(cached):
            return self._serve_line(wire, pattern, holes, request_key)
        if self._has_keys and not self._recogniser.admits(cached.line, pattern, holes):
            return False
        ending = self._accounting.issue(cached.places, len(cached.body))
        wire.write(b"".join((cached.head, ending, cached.body)))
        self._policy.on_read(cached.entry_id, cached.offset)
        if self._followers.taken[0]:
            self._followers.note_read(cached.line.read.ref, len(cached.body))
        return True

    def _serve_line(
        self, wire: Wire, pattern: Pattern[Shape], holes: Values, request_key: bytes
    ) -> bool | Rest:
        if pattern.key_only and self._key_only.serve(wire, pattern, request_key):
            return True
        if self._members.templates and (
            answer := self._members.serve_by_name(wire, pattern, holes, request_key)
        ):
            return answer
        line, wanted = self._recogniser.read(pattern, holes, request_key)
        if line is None:
            return False
        if line.read.options.selection:
            is_quiet = not self._request_log.logs_access
            answer = is_quiet and self._members.serve(wire, pattern, line, wanted)
            return answer or self._answer(wire, line, wanted)
        if line.memo is None:
            if self._request_log.logs_access:  # only the general path writes the access log
                return self._answer(wire, line, wanted)
            if answer := self._small_hits.serve(wire, line, wanted):
                if wanted is None:
                    self._key_only.note(pattern, line)
                return answer
        return self._serve_entry(wire, line, wanted, pattern.responses, request_key)

    def _serve_entry(
        self, wire: Wire, line: Line, wanted: bytes | None, responses: Responses, request_key: bytes
    ) -> bool | Rest:
        hit: Hit | None = line.memo
        entry = hit.current_entry(self._validity) if hit else None
        if hit is None or entry is None:
            if (found := self._find(line)) is None:
                return self._answer(wire, line, wanted)
            hit, entry = found
        try:
            head, span = hit.whole if wanted is None else hit.plan_range(entry, wanted)
        except S3Error:
            return self._answer(wire, line, wanted)
        start, stop = span
        piece = b"" if start == stop else self._blocks.ready(entry, span)
        if piece is None:
            return self._answer(wire, line, wanted)
        if entry.stored != entry.size and piece:
            self._cache.note_partial_hit(entry, Span(start, stop), hit.options.snapshot)
        ending = self._accounting.issue(hit.places, stop - start)
        if isinstance(piece, Extent):
            sent = start + wire.send_now(head + ending, piece)
        else:
            wire.write(b"".join((head, ending, piece)))
            sent = stop
            if piece and line.memo and self._response_cache.is_repeat(request_key):
                cached = CachedResponse.of(line, entry, head, bytes(piece), start)
                self._response_cache.hold(responses, request_key, cached)
        if hit.options.has_body:
            self._policy.on_read(entry.id, start)
            if self._followers.taken[0]:
                self._followers.note_read(line.read.ref, stop - start)
        return sent == stop or self._finish_hit(
            wire, line, self._accounting.number, entry, Span(start, stop), sent
        )

    def _find(self, line: Line) -> tuple[Hit, Entry] | None:
        ref, _, options = line.read
        line.memo = None
        if options.latest:
            return None
        try:
            view = self._cache.views.get(ref.bucket, options.snapshot)
            entry = self._cache.plain_hit(ref, whole=False, snapshot=options.snapshot)
            if entry is None or (not options.has_body and tells_of_archive(entry)):
                return None
            hit = Hit(entry, options, self._hit_places(ref.bucket))
            # If the view is still the same, it was the one in force when the stamp was read.
            is_frozen = view.is_frozen(ref.key) and not ref.version_id
            if view is self._cache.views.get(ref.bucket, options.snapshot) and (
                self._validity.may_remember_answer(entry, view, is_frozen=is_frozen)
                and self._recogniser.keep(line)
            ):
                line.memo = hit
        except S3Error:
            return None
        return hit, entry

    async def _answer(self, wire: Wire, line: Line, wanted: bytes | None) -> None:
        ref, _, options = line.read
        with self._logged(wire, line):
            await answer_read(self._cache, wire, ObjectRead(ref, parse_range(wanted), options))

    async def _finish_hit(
        self, wire: Wire, line: Line, number: int, entry: Entry, span: Span, sent: int
    ) -> None:
        read = self._cache.finish_hit(entry, span, sent, line.read.options.snapshot)
        with self._logged(wire, line, number), read:
            await send_body(wire, b"", read, read.span)

    def _logged(self, wire: Wire, line: Line, number: int | None = None) -> LoggedRequest:
        target = b"%b?%b" % (line.path, line.query)
        return LoggedRequest(self._request_log, wire, line.method.decode(), target.decode(), number)
