"""The objects that a job is about: those under a prefix, or keys that are named one by one."""

import asyncio
import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

from proxy.cache.buckets.buckets import Buckets
from proxy.globs import Glob
from proxy.jobs.key_lists import KeyList, KeyLists
from proxy.jobs.spec import InvalidJobError, JobSpec
from proxy.jobs.spool import BATCH, Batches
from proxy.jobs.template import Template


class Under(NamedTuple):
    prefix: str
    glob: Glob | None = None

    def has(self, key: str) -> bool:
        """Whether a key under the prefix is selected."""
        return self.glob is None or self.glob.matches(key)


class Named(NamedTuple):
    total: int
    batches: Batches[str]
    key_list: KeyList | None = None  # to be closed when the job ends
    batches_from: Callable[[int], Batches[str]] | None = None  # the keys again, from any position


Selection = Under | Named


async def select(spec: JobSpec, key_lists: KeyLists, buckets: Buckets) -> Selection:
    """Raises `InvalidJobError`. No key is produced before the job asks for it."""
    if (keys := spec.keys) is not None:
        return Named(len(keys), _batched(keys), None, lambda start: _batched(keys[start:]))
    if spec.key_list is not None:
        key_list = await key_lists.take(spec.key_list)
        return Named(key_list.count, key_list.batches(), key_list, key_list.batches)
    glob = Glob(spec.glob) if spec.glob else None
    prefix = glob.prefix if glob else spec.prefix
    if spec.template not in (None, "*"):
        template = Template(spec.template)
        if template.ranges:
            return Named(
                template.count,
                _batched(template),
                None,
                lambda start: _batched(template.keys_from(start)),
            )
        prefix = template.head
    if spec.follow:
        raise InvalidJobError("follow needs an order: a list of keys, or a template with a range.")
    # By source, since one bucket may go by two names.
    if spec.to_prefix and buckets.get(spec.to_bucket).source == buckets.get(spec.bucket).source:
        _refuse_copy_into_itself(prefix, spec.to_prefix)
    return Under(prefix, glob)


def _refuse_copy_into_itself(prefix: str, to_prefix: str) -> None:
    if (to_prefix + prefix).startswith(prefix):
        raise InvalidJobError("The destination lies within the selection, so it would never end.")


async def _batched(keys: Iterable[str]) -> Batches[str]:
    rest = iter(keys)
    while batch := list(itertools.islice(rest, BATCH)):
        yield batch
        await asyncio.sleep(0)
