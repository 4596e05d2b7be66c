"""A job's state and counts, as they are stored and shown."""

from enum import StrEnum
from typing import Any

import msgspec


class State(StrEnum):
    RUNNING = "running"
    FINISHED = "finished"
    FAILED = "failed"
    STOPPED = "stopped"
    INTERRUPTED = "interrupted"


class Failure(msgspec.Struct, frozen=True):
    key: str
    reason: str


class Following(msgspec.Struct, frozen=True):
    """How a job that follows readers stands."""

    place: int = 0  # how far into the order they have read
    lead: int = 0  # keys that are ready and unread
    lead_bytes: int = 0
    window: int = 0  # this job's share, in bytes
    unread: int = 0  # keys that were made ready and then given up


class Record(msgspec.Struct):
    id: str
    kind: str
    request: dict[str, Any]
    started_at: float
    state: State = State.RUNNING
    ended_at: float | None = None
    selected: int = 0
    done: int = 0
    skipped: int = 0
    failed: int = 0
    pruned: int = 0
    bytes: int = 0
    total: int | None = None
    total_bytes: int | None = None
    warnings: list[str] = []
    error: str | None = None
    follow: Following | msgspec.UnsetType = msgspec.UNSET

    @property
    def buckets(self) -> set[str]:
        return {self.request[name] for name in ("bucket", "to_bucket") if name in self.request}
