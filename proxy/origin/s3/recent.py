"""A map that clients cannot grow without bound by naming buckets."""

from typing import Generic, TypeVar

Value = TypeVar("Value")

_LIMIT = 4096


class RecentBuckets(Generic[Value]):
    """What was learnt of the last few thousand buckets. Anything forgotten is learnt again."""

    def __init__(self) -> None:
        self._values: dict[str, Value] = {}

    def get(self, bucket: str) -> Value | None:
        return self._values.get(bucket)

    def put(self, bucket: str, value: Value) -> None:
        self._values[bucket] = value
        if len(self._values) > _LIMIT:
            del self._values[next(iter(self._values))]
