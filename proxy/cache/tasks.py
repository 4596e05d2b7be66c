"""Work that outlives the request that started it."""

import asyncio
from collections.abc import Coroutine
from typing import Any


class Tasks:
    """Holds on to tasks, which the event loop does not."""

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
