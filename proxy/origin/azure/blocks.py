"""Staging a stream as a blob's uncommitted blocks, and finding those again.

A block's id is its upload, its part, the attempt at that part, its place in the part, and on the
last block the part's MD5. So Azure's list of blocks tells which attempt an ETag stands for.
"""

import secrets
from collections.abc import AsyncIterable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

from proxy.errors import OriginError
from proxy.origin.azure.client import Account
from proxy.origin.digests import hasher
from proxy.origin.facade.cloud import Part, invalid_part
from proxy.origin.protocol import ObjectRef

# Azure wants all of a blob's ids to be of one length, and of at most 64 bytes.
_NOT_THE_LAST = "-" * 32
_MAX_BLOCKS = 50_000


class Staged(NamedTuple):
    ids: list[str]
    md5: bytes
    size: int


async def stage(
    account: Account,
    ref: ObjectRef,
    upload: str,
    number: int,
    blocks: AsyncIterable[tuple[bytes, bool]],
) -> Staged:
    client, attempt = account.blob(ref), f"{upload}{number:04x}{secrets.token_hex(4)}"
    ids: list[str] = []
    md5, size = hasher("md5"), 0
    async for block, is_last in blocks:
        if len(ids) == _MAX_BLOCKS:
            raise OriginError(400, "EntityTooLarge", "The object has too many blocks for Azure.")
        md5.update(block)
        size += len(block)
        if block:  # Azure takes no empty one
            ids.append(_id(attempt, len(ids), md5.digest().hex() if is_last else _NOT_THE_LAST))
            await account.call(partial(client.stage_block, ids[-1], block))
    return Staged(ids, md5.digest(), size)


def ids_of(upload: str, parts: Sequence[Part], staged: Iterable[str]) -> list[str]:
    last_blocks = {(each[:20], each[32:]): each for each in staged}
    ids = []
    for part in parts:
        if part.md5 == hasher("md5").digest().hex():  # an empty part has no blocks
            continue
        last = last_blocks.get((f"{upload}{part.number:04x}", part.md5))
        if last is None or part.md5 == _NOT_THE_LAST:
            raise invalid_part(part)
        ids += [_id(last[:28], place, _NOT_THE_LAST) for place in range(int(last[28:32], 16))]
        ids.append(last)
    return ids


def _id(attempt: str, place: int, ending: str) -> str:
    return f"{attempt}{place:04x}{ending}"
