"""What the cache answers a read with."""

from typing import Self

from proxy.cache.outcome import Outcome
from proxy.cache.reading.body import Body
from proxy.origin.ranges import Span
from proxy.store.disk.files import Piece
from proxy.store.model.description import Description


class Read:
    """One version's description, and a span of its bytes. Use it in a `with`."""

    def __init__(self, description: Description, outcome: Outcome, span: Span, body: Body) -> None:
        self.description = description
        self.outcome = outcome
        self.span = span
        self._body = body
        self._first: Piece | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._body.close()

    async def start(self) -> None:
        """Get the first piece, so that most failures come before the client has had a byte."""
        self._first, shortfall = await self._body.start()
        if shortfall and self.outcome in (Outcome.HIT, Outcome.VALIDATED):
            self.outcome = shortfall

    async def piece(self, offset: int) -> Piece:
        """Some bytes from `offset`, which is where the last piece ended or was cut short."""
        first, self._first = self._first, None
        return first or await self._body.read(offset)
