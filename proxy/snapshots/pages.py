"""A stored snapshot's objects, a page at a time and off the event loop."""

import asyncio
from collections.abc import AsyncGenerator

from proxy.store.snapshots.model import FrozenObject
from proxy.store.snapshots.snapshot import Snapshot

FrozenPages = AsyncGenerator[list[FrozenObject], None]


async def pages_of(snapshot: Snapshot) -> FrozenPages:
    first = ""
    while page := await asyncio.to_thread(snapshot.page, "", first):
        first = page[-1].key + "\0"
        yield page
