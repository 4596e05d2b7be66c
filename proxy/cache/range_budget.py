"""How many ranges a worker's downloads may fetch ahead, which bounds connections and memory."""

from proxy.config.settings import Settings
from proxy.errors import OriginError

# A part waits in memory for its turn. S3 takes about as long to send this much as to begin.
_PART_BYTES = 2**22
# The worker may run this many downloads at full width. More of them share the same total.
_FULL_DOWNLOADS = 2


def slow_down(setting: str) -> OriginError:
    """The error for a limit of our own. It is an `OriginError`, so callers treat both alike."""
    return OriginError(503, "SlowDown", f"warmget is at its limits.{setting}. Try again shortly.")


class RangeBudget:
    def __init__(self, settings: Settings) -> None:
        self.threshold = settings.origin.parallel_threshold
        self.width = settings.origin.parallel_ranges
        self.fills = settings.limits.fills
        self._block_size = settings.cache.block_size
        self._total = _FULL_DOWNLOADS * self.width
        self._taken = 0
        self._holders = 0

    @property
    def has_room(self) -> bool:
        return self._taken + 2 <= self._total

    def part_size(self, length: int) -> int:
        return min(max(-(-length // self.width), self._block_size), _PART_BYTES)

    def take(self, held: int) -> bool:
        """Reserve one more part for a download that has `held`. Its first is never refused."""
        if not held:
            self._holders += 1
        elif held >= min(self.width, self._total // self._holders) or self._taken >= self._total:
            return False
        self._taken += 1
        return True

    def give_back(self, held: int) -> None:
        """Release one of the `held` parts of a download."""
        self._taken -= 1
        self._holders -= held == 1
