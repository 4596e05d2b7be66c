"""Importing the snapshots that the config file names, as the server starts."""

import asyncio
import contextlib
import fcntl
import logging
import os
from collections.abc import AsyncGenerator, Mapping

from proxy.cache.cache import Cache
from proxy.config.settings import SnapshotSettings
from proxy.errors import OriginError, S3Error, StartError
from proxy.jobs.jobs import Jobs, Require
from proxy.origin.protocol import ObjectRef
from proxy.snapshots import upkeep
from proxy.snapshots.draft import Progress
from proxy.snapshots.importing import import_snapshot, read_file, read_object

log = logging.getLogger(__name__)

# The longest that a start is held up to compare a snapshot that is here already with its source.
_COMPARE_SECONDS = 10.0
_DONE = b"done"
_MAX_OUTCOME_BYTES = 2**16


class ConfiguredSnapshots:
    """Make it before the workers fork. The first of them does the work, and the others wait."""

    def __init__(self, wanted: Mapping[str, SnapshotSettings]) -> None:
        self._wanted = wanted
        # It is both the lock, which the kernel frees if its holder dies, and the outcome.
        self._outcome = os.memfd_create("warmget-snapshots")

    def close(self) -> None:
        os.close(self._outcome)

    async def provide(self, cache: Cache, jobs: Jobs, require: Require) -> None:
        """Raises `StartError`."""
        if not self._wanted:
            return
        await asyncio.to_thread(fcntl.lockf, self._outcome, fcntl.LOCK_EX)
        try:
            outcome = os.pread(self._outcome, _MAX_OUTCOME_BYTES, 0)
            if not outcome:
                outcome = await self._provide_all(cache, jobs, require)
                os.pwrite(self._outcome, outcome, 0)
        finally:
            fcntl.lockf(self._outcome, fcntl.LOCK_UN)
        if outcome != _DONE:
            raise StartError(outcome.decode(errors="replace"))

    async def _provide_all(self, cache: Cache, jobs: Jobs, require: Require) -> bytes:
        for name, wanted in self._wanted.items():
            try:
                await _import(cache, name, wanted.from_, require)
                if wanted.pin:
                    await upkeep.pin(cache.store, name)
                if wanted.prefetch:
                    await upkeep.prefetch(
                        jobs, cache.store.volume.snapshots.get(name).info, require
                    )
            except (S3Error, OSError) as error:
                failure = f"snapshots.{name}: cannot import {wanted.from_}: {_cause(error)}"
                return failure.encode(errors="backslashreplace")
        return _DONE


async def _import(cache: Cache, name: str, source: str, require: Require) -> None:
    snapshots = cache.store.volume.snapshots
    if name in snapshots.unreadable():
        # Otherwise the start would fail, and there would be no server to remove it with.
        await asyncio.to_thread(snapshots.remove, name)
    is_here = name in snapshots.all()
    try:
        async with (
            asyncio.timeout(_COMPARE_SECONDS if is_here else None),
            contextlib.aclosing(_read(cache, source)) as chunks,
        ):
            made = await import_snapshot(
                cache.store, chunks, name, lambda bucket: require(bucket, ""), Progress()
            )
    except (OriginError, OSError) as error:  # `TimeoutError` is one of these
        if not is_here:
            raise
        log.warning(
            "snapshot %s is kept, and not compared with %s: %s", name, source, _cause(error)
        )
    else:
        log.info("snapshot %s has %d objects, from %s", name, made.snapshot.objects, source)


def _read(cache: Cache, source: str) -> AsyncGenerator[bytes, None]:
    if os.path.isabs(source):
        return read_file(source)
    scheme, _, rest = source.partition("://")
    bucket, _, key = rest.partition("/")
    if scheme.lower() != "s3":
        bucket = cache.buckets.name_for(scheme.lower(), bucket)
    return read_object(cache, ObjectRef(bucket, key))


def _cause(error: S3Error | OSError) -> str:
    return error.message if isinstance(error, S3Error) else error.strerror or "it takes too long"
