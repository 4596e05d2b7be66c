"""Whether an origin is down, refusing or throttling, for the log, health and metrics.

Each worker judges by its own attempts, retries included. It logs when trouble begins, once a
minute while it lasts, and when it ends, however many reads fail meanwhile.
"""

import asyncio
import logging
import time
from collections import Counter
from contextvars import Context
from enum import StrEnum

from proxy.counters import Counters, Tally
from proxy.errors import OriginError

log = logging.getLogger(__name__)

TROUBLE = "origin_trouble"  # by origin and kind: 1 while a worker finds it so

# One or two failures are everyday noise.
_FAILURES_TO_BEGIN = 3
# Trouble has ended when the origin answers again and has been free of it for this long.
_CALM_SECONDS = 5.0
# With no requests at all nothing would show its end, and an alert would fire for ever.
_IDLE_SECONDS = 300.0
_SUMMARY_SECONDS = 60.0
_TICK_SECONDS = 1.0


class Trouble(StrEnum):
    DOWN = "down"
    REFUSING = "refusing"
    THROTTLING = "throttling"


_ADVICE = {
    Trouble.DOWN: "Run `warmget doctor`.",
    Trouble.REFUSING: "Check its credentials and their permissions.",
    Trouble.THROTTLING: "Jobs slow down, and no read is hedged.",
}


def troubles(counters: Counters) -> dict[str, list[str]]:
    """For each origin that any worker finds in trouble, the kinds of it."""
    found: dict[str, list[str]] = {}
    for series, workers in sorted(counters.totals(TROUBLE).items()):
        if workers:
            found.setdefault(series[1], []).append(series[2])
    return found


class _Spell:
    """One kind of trouble, from its beginning."""

    def __init__(self, failures: int, answers: int, now: float) -> None:
        self.began_at = self.told_at = self.failed_at = now
        self.failures = failures
        self.answers_at_first = self.answers_at_last = answers
        self.cause = ""


class TroubleWatch:
    """One origin's, in one worker."""

    def __init__(self, tally: Tally, origin: str) -> None:
        self._origin = origin
        self._cells = tally.cells
        self._places = {kind: tally.place(TROUBLE, origin, kind) for kind in Trouble}
        for place in self._places.values():
            self._cells[place] = 0  # whatever the worker before this one found
        self._answers = 0
        self._runs: Counter[Trouble] = Counter()
        self._failed_at = dict.fromkeys(Trouble, 0.0)
        self._answers_at_failure = dict.fromkeys(Trouble, 0)
        self._spells: dict[Trouble, _Spell] = {}
        self._timer: asyncio.TimerHandle | None = None

    def answered(self) -> None:
        self._answers += 1

    def failed(self, kind: Trouble, error: OriginError) -> None:
        now = time.monotonic()
        # An origin throttles some requests and answers others. The other kinds must fail them all.
        is_new_run = self._answers != self._answers_at_failure[kind]
        if kind is Trouble.THROTTLING:
            is_new_run = is_new_run and now - self._failed_at[kind] > _CALM_SECONDS
        self._runs[kind] = 1 if is_new_run else self._runs[kind] + 1
        self._failed_at[kind], self._answers_at_failure[kind] = now, self._answers
        if spell := self._spells.get(kind):
            spell.failures += 1
        if self._runs[kind] >= _FAILURES_TO_BEGIN:
            spell = spell or self._begin(kind, _cause_of(error), now)
            spell.failed_at, spell.answers_at_last, spell.cause = (
                now,
                self._answers,
                _cause_of(error),
            )

    def _begin(self, kind: Trouble, cause: str, now: float) -> _Spell:
        log.warning("The origin %r is %s: %r. %s", self._origin, kind.value, cause, _ADVICE[kind])
        spell = self._spells[kind] = _Spell(self._runs[kind], self._answers, now)
        self._cells[self._places[kind]] = 1
        self._keep_watching()
        return spell

    def _keep_watching(self) -> None:
        if self._spells and self._timer is None:
            # In a context of its own, or later lines would bear the id of the first failed request.
            loop = asyncio.get_running_loop()
            self._timer = loop.call_later(_TICK_SECONDS, self._review, context=Context())

    def _review(self) -> None:
        self._timer, now = None, time.monotonic()
        for kind, spell in list(self._spells.items()):
            has_answered, calm = self._answers > spell.answers_at_last, now - spell.failed_at
            tally = (
                f"in {now - spell.began_at:.0f} s, {spell.failures:,} requests failed "
                f"and {self._answers - spell.answers_at_first:,} were answered"
            )
            if calm >= (_CALM_SECONDS if has_answered else _IDLE_SECONDS):
                state = "is no longer" if has_answered else "has not been asked since it was"
                log.warning("The origin %r %s %s: %s.", self._origin, state, kind.value, tally)
                del self._spells[kind]
                self._cells[self._places[kind]] = self._runs[kind] = 0
            elif now - spell.told_at >= _SUMMARY_SECONDS and spell.failed_at > spell.told_at:
                spell.told_at = now
                text = "The origin %r is still %s: %s. The last failure: %r."
                log.warning(text, self._origin, kind.value, tally, spell.cause)
        self._keep_watching()


def _cause_of(error: OriginError) -> str:
    """The origin's own messages are left out, as they may quote credentials."""
    is_ours = error.code in ("BadGateway", "GatewayTimeout")
    return (error.message if is_ours else f"{error.status} {error.code}")[:200]
