"""Plain hits on the members of a tar whose index this worker holds.

A shard has so many members that a request line seldom comes twice. So a `GET SHARD?archpath=NAME`
that is a hit becomes a template, and later requests for that shard need only their name taken out.
"""

import re
import weakref
from collections.abc import Callable

import msgspec

from proxy.archives.indexes import Indexed, indexes_of
from proxy.archives.members import describe
from proxy.archives.model import Packing, clean_name
from proxy.archives.shard import Version
from proxy.cache.cache import Cache
from proxy.cache.outcome import Outcome
from proxy.errors import S3Error
from proxy.origin.ranges import Span
from proxy.server.http.target import decode
from proxy.server.http.wire import Wire
from proxy.server.lane.accounting import HitAccounting
from proxy.server.lane.patterns import Pattern, Values
from proxy.server.lane.recogniser import Line, Recogniser, Shape, parse_range
from proxy.server.s3.reads import Rest
from proxy.server.s3.reply import plan, plan_whole
from proxy.store.disk.files import Extent
from proxy.store.model.entry import Entry

MARK = b"?archpath="
# The whole of a query's only value, and such a value that needs no decoding or cleaning.
_VALUE = re.compile(rb"""[!"$%'-~]+""")
_PLAIN_VALUE = re.compile(rb"[0-~][,-~]*")
_MAX_TEMPLATES = 2**14
_MAX_LINE_BYTES = 2048

_Finish = Callable[[Wire, Line, int, Entry, Span, int], Rest]


class _Template(msgspec.Struct):
    line: Line
    entry: weakref.ref[Entry]  # weak, since only the catalog bounds the memory that entries take
    stamp: int
    version: Version
    head: bytes  # with places for a member's size and its number
    places: tuple[int, int]  # where its hits are counted


class MemberHits:
    def __init__(
        self,
        cache: Cache,
        accounting: HitAccounting,
        signatures: Recogniser | None,
        finish: _Finish,
    ) -> None:
        """`signatures` checks each request, if there are client keys."""
        self.templates: dict[tuple[Pattern[Shape], bytes], _Template] = {}
        self._cache = cache
        self._accounting = accounting
        self._signatures = signatures
        self._finish = finish
        self._indexes = indexes_of(cache)
        self._blocks = cache.store.blocks
        self._validity = cache.store.volume.validity
        self._policy = cache.store.volume.policy
        self._followers = cache.store.volume.followers

    def serve_by_name(
        self, wire: Wire, pattern: Pattern[Shape], holes: Values, text: bytes
    ) -> bool | Rest:
        """False unless the line fits a template, and is a plain hit."""
        start, mark, value = text.partition(MARK)
        template = self.templates.get((pattern, start)) if mark else None
        if template is None:
            return False
        entry, indexed = template.entry(), self._indexes.held(template.version)
        if not (entry and indexed and entry.stamp == template.stamp):
            return False
        name = value if _PLAIN_VALUE.fullmatch(value) else _name_in(value)
        number = indexed.members.find(name)
        if number is None or not self._validity.is_current(entry):
            return False
        first = template.line
        line = Line(first.read, first.method, first.path, MARK[1:] + value)
        if self._signatures and not self._signatures.admits(line, pattern, holes):
            return False
        member = indexed.members.member(number)
        if member.packing != Packing.PLAIN:
            return False
        head = template.head % (member.size, number)
        return self._send(wire, line, entry, head, member[:2], template.places)

    def serve(
        self, wire: Wire, pattern: Pattern[Shape], line: Line, wanted: bytes | None
    ) -> bool | Rest:
        """For a line that has been parsed and admitted. False unless it is a plain hit."""
        ref, _, options = line.read
        if options.selection is None or options.selection.mode or options.latest:
            return False
        try:
            view = self._cache.views.get(ref.bucket, options.snapshot)
            entry = self._cache.plain_hit(ref, whole=False, snapshot=options.snapshot)
            if entry is None:
                return False
            indexed = self._indexes.held(Version.of(view.source, ref.key, entry))
            if indexed is None:
                return False
            number = indexed.members.find(clean_name(options.selection.text.encode()))
            if (
                number is None
                or (member := indexed.members.member(number)).packing != Packing.PLAIN
            ):
                return False
            description = describe(indexed, b"%d" % number, member.size, entry)
            head, (start, stop) = plan(options, parse_range(wanted), description, Outcome.HIT)
            # If the view is still the same, it was the one in force when the stamp was read.
            is_lasting = view is self._cache.views.get(ref.bucket, options.snapshot)
        except S3Error:
            return False
        places = self._cache.buckets.traffic.hit_places(ref.bucket)
        is_frozen = view.is_frozen(ref.key) and not ref.version_id
        is_lasting &= self._validity.may_remember_answer(entry, view, is_frozen=is_frozen)
        if is_lasting and wanted is None:
            self._note(pattern, line, entry, indexed, places)
        span = member.start + start, member.start + stop
        return self._send(wire, line, entry, head, span, places)

    def _note(
        self,
        pattern: Pattern[Shape],
        line: Line,
        entry: Entry,
        indexed: Indexed,
        places: tuple[int, int],
    ) -> None:
        options = line.read.options
        start, _, value = line.text.partition(MARK)
        if pattern.significant or options.conditions or not options.has_body:
            return
        if line.query != MARK[1:] + value or b"&" in value or len(line.text) > _MAX_LINE_BYTES:
            return
        # The size stands first in a head, and the label in the ETag that follows it.
        head = plan_whole(options, describe(indexed, b"\0", 0, entry), Outcome.HIT)
        head = head.replace(b"%", b"%%").replace(b"Length: 0", b"Length: %d", 1)
        head = head.replace(b"\0", b"%d", 1)
        if len(self.templates) >= _MAX_TEMPLATES:
            self.templates.clear()
        self.templates[pattern, start] = _Template(
            line, weakref.ref(entry), entry.stamp, indexed.version, head, places
        )

    def _send(
        self,
        wire: Wire,
        line: Line,
        entry: Entry,
        head: bytes,
        span: tuple[int, int],
        places: tuple[int, int],
    ) -> bool | Rest:
        start, stop = span
        piece = b"" if start == stop else self._blocks.ready(entry, span)
        if piece is None:
            return False
        if entry.stored != entry.size and piece:
            self._cache.note_partial_hit(entry, Span(start, stop), line.read.options.snapshot)
        ending = self._accounting.issue(places, stop - start)
        if isinstance(piece, Extent):
            sent = start + wire.send_now(head + ending, piece)
        else:
            wire.write(b"".join((head, ending, piece)))
            sent = stop
        if piece:
            self._policy.on_read(entry.id, start)
            if self._followers.taken[0]:
                self._followers.note_read(line.read.ref, stop - start)
        return sent == stop or self._finish(
            wire, line, self._accounting.number, entry, Span(start, stop), sent
        )


def _name_in(value: bytes) -> bytes:
    """Empty, which is no member's name, if the value is not one that a template can stand for."""
    if not _VALUE.fullmatch(value):
        return b""
    try:
        return clean_name(decode(value.decode().replace("+", " ")).encode())
    except S3Error:
        return b""
