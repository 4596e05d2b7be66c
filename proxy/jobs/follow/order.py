"""Walking an order of keys as a stream, and finding readers who are elsewhere in it."""

from collections import OrderedDict, deque
from collections.abc import Callable
from contextlib import AsyncExitStack

from proxy.jobs.spool import Batches
from proxy.store.shared.followers import name_of

# Readers are found where this share of their latest reads lie close together in the order.
_FOUND_SHARE = 3 / 4
# "Close" allows for workers that each read a batch of their own. It is also a small share of the
# order, or else reads in any order would seem close.
_CLOSE_KEYS, _CLOSE_SHARE = 4096, 1 / 16


class Order:
    def __init__(
        self, bucket: str, total: int, batches_from: Callable[[int], Batches[str]], start: int = 0
    ) -> None:
        self.position = start  # of the next key
        self._bucket = bucket
        self._total = total
        self._batches_from = batches_from
        self._batches = batches_from(start)
        self._keys: deque[str] = deque()

    @property
    def is_over(self) -> bool:
        return self.position >= self._total

    async def take(self) -> str:
        while not self._keys:
            self._keys += await anext(self._batches)
        self.position += 1
        return self._keys.popleft()

    async def close(self) -> None:
        await self._batches.aclose()

    async def find(self, names: set[int]) -> "Order | None":
        """The same order from just after where these names cluster, if that is further on."""
        close = min(_CLOSE_KEYS, max(self._total * _CLOSE_SHARE, 2 * len(names)))
        found: OrderedDict[int, int] = OrderedDict()  # the latest position of each name
        rest = Order(self._bucket, self._total, self._batches_from, self.position)
        async with AsyncExitStack() as unless_found:
            unless_found.push_async_callback(rest.close)
            async for keys in rest._batches:
                start, rest.position = rest.position, rest.position + len(keys)
                for position, key in enumerate(keys, start):
                    if (name := name_of(self._bucket, key)) not in names:
                        continue
                    found[name] = position
                    found.move_to_end(name)
                    while next(iter(found.values())) < position - close:
                        found.popitem(last=False)
                    if len(found) >= _FOUND_SHARE * len(names):
                        rest.position = position + 1
                        rest._keys += keys[rest.position - start :]
                        unless_found.pop_all()
                        return rest
        return None
