"""Work that outlives the request that started it."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from typing import Any, TypeVar

T = TypeVar("T")


class Tasks:
    """Keeps running tasks alive, because the event loop holds only weak references to them."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()

    def __len__(self) -> int:
        return len(self._running)

    def start(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._running.discard)
        return task

    async def cancel(self) -> None:
        for task in self._running:
            task.cancel()
        await self.finish()

    async def finish(self) -> None:
        if self._running:
            await asyncio.wait(self._running)


async def in_parallel(items: Iterable[T], act: Callable[[T], Awaitable[None]], width: int) -> None:
    """Act on `width` items at a time. The first failure cancels the rest, and is raised."""
    waiting = iter(items)

    async def worker() -> None:
        for item in waiting:
            await act(item)

    try:
        async with asyncio.TaskGroup() as group:
            for _ in range(width):
                group.create_task(worker())
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None
