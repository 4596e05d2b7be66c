"""Answering a GET or HEAD of an object, whether the lane or aiohttp took the request."""

import logging
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial

from proxy.archives.matches import open_matches
from proxy.archives.members import open_member
from proxy.cache.cache import Cache
from proxy.cache.outcome import Outcome
from proxy.cache.reading.read import Read
from proxy.errors import RequestError, S3Error
from proxy.origin.ranges import ByteRange, Span
from proxy.server.http.request_log import ID_LINE, current_request
from proxy.server.http.responses import unexpected
from proxy.server.http.wire import Wire, end_of_head
from proxy.server.s3.object_read import ObjectRead
from proxy.server.s3.reply import needs_bytes, plan, plan_error
from proxy.store.model.description import Description
from proxy.store.model.entry import Entry

log = logging.getLogger(__name__)

# What is left to do for a request that the lane has taken. It may raise `ConnectionError`.
Rest = Coroutine[None, None, None]

_Translate = Callable[[Description], Description]

_STATUS = slice(len("HTTP/1.1 "), len("HTTP/1.1 200"))


async def answer_read(cache: Cache, wire: Wire, read: ObjectRead, connection: bytes = b"") -> None:
    """`connection` is any header lines for this client alone. Raises `ConnectionError`."""
    try:
        await send_read(cache, wire, read, connection)
    except ConnectionError:
        raise
    except Exception as error:
        head, body = plan_error(error if isinstance(error, S3Error) else unexpected(error))
        body *= read.options.has_body
        await wire.send_bytes(finish_head(head + connection, len(body)) + body)


async def send_read(
    cache: Cache,
    wire: Wire,
    read: ObjectRead,
    connection: bytes,
    translate: _Translate = lambda description: description,
) -> None:
    """A failure before the head is the caller's to report. `translate` serves another dialect."""
    try:
        await _send_read(cache, wire, read, connection, partial(_plan_or_recheck, read, translate))
    except _UncheckedRefusalError:
        await cache.recheck(
            read.ref, (read.byte_range, read.options.conditions), read.options.snapshot
        )
        await _send_read(cache, wire, read, connection, partial(_plan, read, translate))


class _UncheckedRefusalError(Exception):
    """A cached copy would answer 412 or 416, and the origin has not been asked about it."""


def _plan(
    read: ObjectRead, translate: _Translate, description: Description, outcome: Outcome
) -> tuple[bytes, Span]:
    return plan(read.options, read.byte_range, translate(description), outcome)


def _plan_or_recheck(
    read: ObjectRead, translate: _Translate, description: Description, outcome: Outcome
) -> tuple[bytes, Span]:
    try:
        return _plan(read, translate, description, outcome)
    except RequestError:
        was_asked = outcome in (Outcome.VALIDATED, Outcome.REFRESHED)
        is_cached_member = read.options.selection and outcome is Outcome.HIT
        if (isinstance(description, Entry) or is_cached_member) and not was_asked:
            raise _UncheckedRefusalError from None
        raise


async def _send_read(
    cache: Cache,
    wire: Wire,
    read: ObjectRead,
    connection: bytes,
    plan_head: Callable[[Description, Outcome], tuple[bytes, Span]],
) -> None:
    ref, _, options = read
    latest, snapshot = options.latest, options.snapshot
    if not (options.has_body or options.selection):
        description, outcome = await cache.head(ref, latest=latest, snapshot=snapshot)
        head, _ = plan_head(description, outcome)
        cache.buckets.traffic.served(ref.bucket, outcome, 0)
        await wire.send_bytes(finish_head(head + connection, 0, outcome))
        return
    with await _open(cache, read) as found:
        head, span = plan_head(found.description, found.outcome)
        cache.buckets.traffic.served(ref.bucket, found.outcome, span.length)
        head = finish_head(head + connection, span.length, found.outcome)
        await send_body(wire, head, found, span)


def _open(cache: Cache, read: ObjectRead) -> Awaitable[Read]:
    ref, byte_range, options = read
    latest, snapshot, wanted = options.latest, options.snapshot, partial(needs_bytes, options)
    if options.selection is None:
        return cache.get(ref, byte_range, latest=latest, wanted=wanted, snapshot=snapshot)
    if not options.has_body:
        byte_range = ByteRange(0, 0)  # the description, and none of the bytes
    text, mode = options.selection
    if mode:
        return open_matches(
            cache, ref, text, mode, byte_range, latest=latest, wanted=wanted, snapshot=snapshot
        )
    return open_member(
        cache, ref, text, byte_range, latest=latest, wanted=wanted, snapshot=snapshot
    )


def finish_head(head: bytes, length: int, outcome: Outcome | None = None) -> bytes:
    """Give a planned head the request's id and the date, and note it in the request log."""
    logged = current_request.get()
    logged.answer(int(head[_STATUS]), length, outcome)
    return head + ID_LINE % logged.number + end_of_head()


async def send_body(wire: Wire, head: bytes, read: Read, span: Span) -> None:
    """Once the head is out, a failure can be reported only by a `ConnectionError`."""
    try:
        await wire.send(head, read, span)
    except S3Error as error:
        log.warning("cut off a response: %s", error)
        current_request.get().cut_off()
        raise ConnectionAbortedError from error
    except ConnectionError:
        raise
    except Exception as error:
        current_request.get().cut_off()
        raise ConnectionAbortedError from unexpected(error)
