"""Counting the lane's hits, and giving each the request id and the date that end its head."""

import asyncio

from proxy.cache.cache import Cache
from proxy.server.http.request_log import ID_LINE, RequestLog
from proxy.server.http.wire import end_of_head

_DATE_SECONDS = 0.25


class HitAccounting:
    def __init__(self, cache: Cache, request_log: RequestLog) -> None:
        self.number = 0  # of the latest request
        self._numbers = request_log.numbers
        self._counts = cache.buckets.traffic.cells
        self._ending = b""

    def issue(self, places: tuple[int, int], length: int) -> bytes:
        """Count a hit in `Traffic.hit_places`, and return the lines that end its head."""
        requests, served_bytes = places
        self._counts[requests] += 1
        self._counts[served_bytes] += length
        self.number = number = next(self._numbers)
        return (self._ending or self._new_ending()) % number

    def _new_ending(self) -> bytes:
        self._ending = ID_LINE + end_of_head()
        asyncio.get_running_loop().call_later(_DATE_SECONDS, setattr, self, "_ending", b"")
        return self._ending
