"""How much of a long response may be sent at once.

One `sendfile` to a quick client can run for milliseconds, and every short response waits for it.
Cutting it up costs throughput, so that is done only while there are short responses to be fair to.
"""

import sys
import time

SLICE_BYTES = 2**19
_MEMORY_SECONDS = 0.02


class SendQuota:
    def __init__(self) -> None:
        self.has_sent_short = False  # for the sender of a short response to set
        self._shared_until = 0.0

    def most_at_once(self) -> int:
        now = time.monotonic()
        if self.has_sent_short:
            self.has_sent_short, self._shared_until = False, now + _MEMORY_SECONDS
        return SLICE_BYTES if now < self._shared_until else sys.maxsize
