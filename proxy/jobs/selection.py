"""The objects that a job is about: those under a prefix, or keys that are named one by one."""

import asyncio
import itertools
from collections.abc import Iterable
from typing import NamedTuple

from proxy.cache.buckets import Buckets
from proxy.jobs.key_lists import KeyLists
from proxy.jobs.order import InvalidJobError, Order
from proxy.jobs.spool import BATCH, Batches
from proxy.jobs.template import Template


class Under(NamedTuple):
    prefix: str


class Named(NamedTuple):
    total: int
    batches: Batches[str]


Selection = Under | Named


async def select(order: Order, key_lists: KeyLists, buckets: Buckets) -> Selection:
    """Raises `InvalidJobError`. No key is produced before the job asks for it."""
    if order.keys is not None:
        return Named(len(order.keys), _batched(order.keys))
    if order.key_list is not None:
        key_list = await key_lists.take(order.key_list)
        return Named(key_list.count, key_list.batches())
    prefix = order.prefix
    if order.template not in (None, "*"):
        template = Template(order.template)
        if template.ranges:
            return Named(template.count, _batched(template))
        prefix = template.head
    # By source, since one bucket may go by two names.
    if order.to_prefix and buckets.get(order.to_bucket).source == buckets.get(order.bucket).source:
        _refuse_copy_into_itself(prefix, order.to_prefix)
    return Under(prefix)


def _refuse_copy_into_itself(prefix: str, to_prefix: str) -> None:
    if (to_prefix + prefix).startswith(prefix):
        raise InvalidJobError("The destination lies within the selection, so it would never end.")


async def _batched(keys: Iterable[str]) -> Batches[str]:
    rest = iter(keys)
    while batch := list(itertools.islice(rest, BATCH)):
        yield batch
        await asyncio.sleep(0)
