"""The conditional headers, with S3's precedence (which is RFC 9110's). No I/O."""

from collections.abc import Mapping
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import NamedTuple

from proxy.errors import RequestError
from proxy.freshness import normalise

HEADERS = ("if-match", "if-unmodified-since", "if-none-match", "if-modified-since")


class Validators(NamedTuple):
    etag: str | None
    last_modified: str | None


class Conditions(NamedTuple):
    match: str | None
    unmodified_since: str | None
    none_match: str | None
    modified_since: str | None

    @classmethod
    def of(cls, headers: Mapping[str, str]) -> "Conditions | None":
        values = [headers.get(name) for name in HEADERS]
        return cls(*values) if any(values) else None

    def failure(self, current: Validators) -> RequestError | None:
        if self.match:
            failed = None if _matches(self.match, current.etag, weakly=False) else "If-Match"
        elif _is_later(current.last_modified, self.unmodified_since):
            failed = "If-Unmodified-Since"
        else:
            failed = None
        if failed is None:
            return None
        message = "At least one of the pre-conditions you specified did not hold"
        return RequestError(412, "PreconditionFailed", message, details={"Condition": failed})

    def not_modified(self, current: Validators) -> bool:
        if self.none_match:
            return _matches(self.none_match, current.etag, weakly=True)
        return _is_later(current.last_modified, self.modified_since) is False


def _matches(header: str, etag: str | None, *, weakly: bool) -> bool:
    if header.strip() == "*":
        return True
    ours = normalise.etag(etag)
    theirs = [normalise.etag(each.strip()) or "" for each in header.split(",")]
    if ours is None:
        return False
    if weakly:
        return ours.removeprefix(normalise.WEAK) in [t.removeprefix(normalise.WEAK) for t in theirs]
    return not ours.startswith(normalise.WEAK) and ours in theirs


def _is_later(first: str | None, second: str | None) -> bool | None:
    """None if either is not a date, which makes the condition void."""
    one, other = _date(first), _date(second)
    return None if one is None or other is None else one > other


def _date(text: str | None) -> datetime | None:
    try:
        date = parsedate_to_datetime(text or "")
    except (ValueError, OverflowError):
        return None
    return date if date.tzinfo else date.replace(tzinfo=UTC)
