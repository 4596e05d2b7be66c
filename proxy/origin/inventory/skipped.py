"""Makes up for a listing of versions that can skip keys.

SeaweedFS walks folder by folder, but takes a key marker in key order. If a page ends in `a/`,
it never comes to `a.txt`. Its plain listing has no such fault, so that says which keys there are.
"""

from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing

from proxy.origin.protocol import Listed, Pages
from proxy.origin.sorting import in_key_order


async def with_skipped_keys(
    versioned: Pages, plain: Pages, look_up: Callable[[str], Awaitable[Listed | None]]
) -> Pages:
    """The objects of `plain`, which is in key order, each with its version."""
    async with aclosing(_one_by_one(in_key_order(versioned, ""))) as known, aclosing(plain):
        head = await anext(known, None)
        async for page in plain:
            objects = []
            for listed in page:
                while head and head.key < listed.key:
                    head = await anext(known, None)
                found = head if head and head.key == listed.key else await look_up(listed.key)
                if found:
                    objects.append(found)
            yield objects


async def _one_by_one(pages: Pages) -> AsyncGenerator[Listed, None]:
    async with aclosing(pages):
        async for page in pages:
            for listed in page:
                yield listed
