"""The names and sizes of a shard's members, a page at a time."""

from itertools import islice, takewhile

from proxy.archives.indexes import Indexed, indexes_of
from proxy.archives.members import confirm
from proxy.archives.shard import Shard
from proxy.cache.cache import Cache
from proxy.origin.protocol import ObjectRef

# Compressed tars are among them, so that a listing refuses one and does not pass it off as empty.
EXTENSIONS = (".tar", ".zip", ".tgz", ".tar.gz", ".tar.lz4")


def is_shard(key: str) -> bool:
    return key.lower().endswith(EXTENSIONS)


async def list_members(
    cache: Cache,
    ref: ObjectRef,
    most: int,
    *,
    prefix: str = "",
    after: str = "",
    snapshot: str = "",
) -> list[tuple[str, int]]:
    """In the order of their names. Raises as `open_member` does."""
    shard = Shard(cache, ref, latest=False, snapshot=snapshot)

    async def page(indexed: Indexed) -> list[tuple[str, int]]:
        await confirm(shard, indexed)
        index, start = indexed.members, prefix.encode()
        # With a NUL appended, it is the least name that sorts after `after`.
        numbers = index.sorted_from(max(start, after.encode() + b"\0"))
        numbers = takewhile(lambda number: index.name(number).startswith(start), numbers)
        return [(index.name(n).decode(), index.member(n).size) for n in islice(numbers, most)]

    return await indexes_of(cache).use(shard, page)
