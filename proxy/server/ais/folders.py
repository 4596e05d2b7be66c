"""A listing that does not recurse, made from one that does."""

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from typing import Protocol, TypeVar

_LAST_CHARACTER = "\U0010ffff"


class _Named(Protocol):
    name: str


Entry = TypeVar("Entry", bound=_Named)


async def with_folders(
    view: Callable[[str], AsyncGenerator[list[Entry], None]],
    folder_entry: Callable[[str], Entry],
    prefix: str,
    start_after: str,
) -> AsyncGenerator[list[Entry], None]:
    """`view` lists what follows a key. The keys in a folder become one entry."""
    last = _folder_of(start_after, prefix)
    following: str | None = last + _LAST_CHARACTER if last else start_after
    while following is not None:
        async with aclosing(view(following)) as batches:
            following = None
            async for batch in batches:
                folded, known = [], last
                for entry in batch:
                    folder = _folder_of(entry.name, prefix)
                    if not folder or folder != last:
                        folded.append(folder_entry(folder) if folder else entry)
                    last = folder
                yield folded
                # A whole batch within one folder shows that it is long enough to be stepped over.
                if batch and last and last == known and batch[-1].name < last + _LAST_CHARACTER:
                    following = last + _LAST_CHARACTER
                    break


def _folder_of(key: str, prefix: str) -> str:
    end = key.find("/", len(prefix)) if key.startswith(prefix) else -1
    return key[: end + 1]
