"""A wrapper that tells the server what a sampler is about to ask for."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from typing import Any, Generic, TypeVar, cast

from warmget_client.announcement import Announcement
from warmget_client.client import Client
from warmget_client.dataset import ObjectDataset
from warmget_client.urls import Location, parse_object, refuse_single

T = TypeVar("T")

# A longer epoch is announced in parts. That bounds the memory and the pause, and lets a sampler
# be endless.
_MOST_KEYS = 2**17


class PrefetchSampler(Generic[T]):
    """Yields what `sampler` does, while the server fetches ahead in that order.

    `sampler` yields indices, or lists of them as a batch sampler does. `urls` says what an index
    reads: it is an `ObjectDataset`, a sequence of URLs, or a function from an index to its URL.
    `window` (in bytes), `num_workers` and `idle_timeout` are passed to the job.
    """

    def __init__(
        self,
        sampler: Iterable[T],
        urls: ObjectDataset | Sequence[str] | Callable[[Any], str],
        *,
        client: Client | None = None,
        window: int | None = None,
        num_workers: int | None = None,
        idle_timeout: int | None = None,
    ) -> None:
        refuse_single(urls)
        if isinstance(urls, ObjectDataset):
            client = client or urls.client
            urls = urls.urls
        self.sampler = sampler
        self.client = client or Client()
        self._url_of: Callable[[Any], str] = urls if callable(urls) else urls.__getitem__
        options = {"window": window, "num_workers": num_workers, "idle_timeout": idle_timeout}
        self._options = {name: value for name, value in options.items() if value is not None}
        self._latest: Announcement | None = None

    def __len__(self) -> int:
        return len(cast(Sized, self.sampler))

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_latest": None}

    def set_epoch(self, epoch: int) -> None:
        """Passed on to a sampler that has it, as `DistributedSampler` does."""
        if set_epoch := getattr(self.sampler, "set_epoch", None):
            set_epoch(epoch)

    def __iter__(self) -> Iterator[T]:
        # The sampler is walked once, since a random one would give another order the second time.
        source = iter(self.sampler)
        stale = self._latest
        while True:
            items, order = self._draw(source)
            if not items:
                return
            announcement = Announcement(self.client, order, self._options)
            announcement.start(replaces=stale)
            # An earlier epoch's job is stopped, but an earlier part's still has readers.
            stale, self._latest = None, announcement
            try:
                for item, count in items:
                    announcement.place += count
                    yield item
            except GeneratorExit:
                announcement.stop()
                raise
            announcement.release()

    def _draw(self, source: Iterator[T]) -> tuple[list[tuple[T, int]], list[Location]]:
        """The sampler's next items, each with its number of indices, and what those read."""
        items: list[tuple[T, int]] = []
        order: list[Location] = []
        for item in itertools.islice(source, _MOST_KEYS):
            indices = item if isinstance(item, list) else [item]
            items.append((item, len(indices)))
            order += [parse_object(self._url_of(index)) for index in indices]
            if len(order) >= _MOST_KEYS:
                break
        return items, order
