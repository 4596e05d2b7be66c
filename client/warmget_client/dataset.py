"""A map-style dataset. PyTorch asks for no base class, so this imports nothing of it."""

from collections.abc import Callable, Sequence
from typing import Any

from warmget_client.client import Client
from warmget_client.urls import refuse_single


class ObjectDataset:
    """Sample `i` is `transform(urls[i], its_bytes)`, or with no transform the bytes themselves."""

    def __init__(
        self,
        urls: Sequence[str],
        transform: Callable[[str, bytes], Any] | None = None,
        *,
        client: Client | None = None,
    ) -> None:
        refuse_single(urls)
        self.urls = urls
        self.transform = transform
        self.client = client or Client()

    def __len__(self) -> int:
        return len(self.urls)

    def __getitem__(self, index: int) -> Any:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: Sequence[int]) -> list[Any]:
        """A DataLoader calls this for each batch, which thus takes one request."""
        urls = [self.urls[index] for index in indices]
        bodies = self.client.get_many(urls)
        if self.transform is None:
            return bodies
        return [self.transform(url, body) for url, body in zip(urls, bodies, strict=True)]
