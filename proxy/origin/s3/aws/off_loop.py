"""Running a coroutine that blocks on a loop of its own.

aiobotocore reads its service models and the system's certificates without yielding, each time that
it calls STS. On a worker's loop, that would hold up every hit for tenths of a second.
"""

import asyncio
import contextlib
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")


async def off_loop(work: Callable[[Any], Coroutine[Any, Any, T]], argument: Any) -> T:
    """Its thread is a daemon, so that a silent STS cannot hold up the worker's exit."""
    outcome: Future[T] = Future()
    abandoned: Future[None] = Future()

    async def run() -> None:
        task = asyncio.create_task(work(argument))
        asyncio.wrap_future(abandoned).add_done_callback(lambda _: task.cancel())
        try:
            outcome.set_result(await task)
        except Exception as error:
            outcome.set_exception(error)

    def run_in_thread() -> None:
        if outcome.set_running_or_notify_cancel():
            try:
                with contextlib.suppress(asyncio.CancelledError):
                    asyncio.run(run())
            except OSError as error:  # there was no file descriptor for the loop
                outcome.set_exception(error)

    threading.Thread(target=run_in_thread, name="aws-credentials", daemon=True).start()
    try:
        return await asyncio.wrap_future(outcome)
    except asyncio.CancelledError:
        abandoned.cancel()
        raise
