"""What has been added, changed and removed since a snapshot, as a stream in key order."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Literal

import msgspec

from proxy.freshness import normalise
from proxy.snapshots.draft import Progress
from proxy.snapshots.pages import FrozenPages
from proxy.store.snapshots.model import FrozenObject


class Difference(msgspec.Struct):
    change: Literal["added", "changed", "removed"]
    key: str
    old: FrozenObject | None
    new: FrozenObject | None


async def differences(
    old: FrozenPages, new: FrozenPages, progress: Progress
) -> AsyncGenerator[list[Difference], None]:
    """A batch, which may be empty, for each page. The same bytes written again are no change."""
    async with aclosing(old), aclosing(new):
        before: list[FrozenObject] = []
        after: list[FrozenObject] = []
        while True:
            before, after = before or await _next_page(old), after or await _next_page(new)
            if not (before or after):
                return
            # Both sides are known in full up to the earlier of the pages' ends.
            last = min(page[-1].key for page in (before, after) if page)
            olds = {each.key: each for each in before if each.key <= last}
            news = {each.key: each for each in after if each.key <= last}
            progress.count(before[: len(olds)])
            before, after = before[len(olds) :], after[len(news) :]
            found = (_compare(key, olds.get(key), news.get(key)) for key in sorted(olds | news))
            yield list(filter(None, found))


async def _next_page(pages: FrozenPages) -> list[FrozenObject]:
    async for page in pages:
        if page:
            return page
    return []


def _compare(key: str, old: FrozenObject | None, new: FrozenObject | None) -> Difference | None:
    if not (old and new):
        return Difference("removed" if old else "added", key, old, new)
    if old.is_held_by(new.size, normalise.etag(new.etag)):
        return None
    return Difference("changed", key, old, new)
