"""When a request to an origin is tried again. A worker has one policy for each origin."""

import time

# How long after a throttled answer the origin is still taken to be throttling.
_THROTTLED_SECONDS = 5.0


class RetryPolicy:
    def __init__(self, retries: int) -> None:
        self.retries = retries
        self._throttled_until = 0.0

    @property
    def is_throttled(self) -> bool:
        return time.monotonic() < self._throttled_until

    def note(self, status: int) -> None:
        """Take in the status of one of the origin's answers."""
        if status in (429, 503):
            self._throttled_until = time.monotonic() + _THROTTLED_SECONDS
