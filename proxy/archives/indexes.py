"""The indexes that a worker holds in memory, and how it comes by one that it lacks."""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from typing import NamedTuple, TypeVar
from weakref import WeakKeyDictionary

from proxy.archives import stored
from proxy.archives.index import Index
from proxy.archives.model import ShardError
from proxy.archives.scan import scan
from proxy.archives.shard import OtherVersionError, Shard, Version
from proxy.cache.cache import Cache
from proxy.cache.download.single_flight import SingleFlight
from proxy.errors import ObjectChangedError
from proxy.origin.protocol import ObjectRef
from proxy.store.store import Store

T = TypeVar("T")

_HELD_BYTES = 2**27
_OVERHEAD_BYTES = 2048  # the Python objects around one index
_MAX_GUESSES = 2**14
_SCANS_AT_ONCE = 8
_MATCHERS_AT_ONCE = 2
# After this many changes of the shard under one read, the client is told to try again.
_RESTARTS = 4


class Indexed(NamedTuple):
    version: Version
    tag: bytes  # what the ETags of its members begin with
    members: Index


class Indexes:
    def __init__(self, store: Store) -> None:
        self.matchers = asyncio.Semaphore(_MATCHERS_AT_ONCE)
        self._store = store
        self._flights = SingleFlight(store.volume.locks)
        self._scans = asyncio.Semaphore(_SCANS_AT_ONCE)
        # A fault is held too, so that a damaged shard is not scanned again for each request.
        self._held: OrderedDict[Version, Indexed | ShardError] = OrderedDict()
        self._held_bytes = 0
        self._guesses: dict[tuple[ObjectRef, str], Version] = {}

    def held(self, version: Version) -> Indexed | None:
        found = self._held.get(version)
        if not isinstance(found, Indexed):
            return None
        self._held.move_to_end(version)
        return found

    async def use(self, shard: Shard, act: Callable[[Indexed], Awaitable[T]]) -> T:
        """Act on the index of the version that the shard probably has.

        Before it answers or refuses, `act` must read or describe the shard, and raise
        `OtherVersionError` if the guess was wrong. So a member is validated just once.
        """
        guess = self._guesses.get((shard.ref, shard.snapshot))
        try:
            version = guess if guess and self.held(guess) else (await shard.head())[0]
            for _ in range(_RESTARTS):
                try:
                    indexed = self.held(version) or await self._get(shard, version)
                    if version is not guess:
                        self._note_guess(shard, version)
                    return await act(indexed)
                except OtherVersionError as other:
                    version = other.found
        except ShardError as error:
            raise error.naming(shard.ref) from None
        raise ObjectChangedError

    def _note_guess(self, shard: Shard, version: Version) -> None:
        if len(self._guesses) >= _MAX_GUESSES:
            self._guesses.clear()
        self._guesses[shard.ref, shard.snapshot] = version

    async def _get(self, shard: Shard, version: Version) -> Indexed:
        name = stored.stored_name(version)
        while not (found := self._held.get(version)):
            if not await self._flights.join(name):
                async with self._flights.lead(name):
                    self._hold(version, await self._load_or_scan(shard, version, name))
        if isinstance(found, ShardError):
            raise found.with_traceback(None)
        return found

    async def _load_or_scan(
        self, shard: Shard, version: Version, name: ObjectRef
    ) -> Indexed | ShardError:
        index = await stored.load(self._store, name)
        if index is None:
            try:
                async with self._scans:
                    index = await scan(shard, version)
            except ShardError as error:
                error.__context__ = None
                return error.with_traceback(None)  # which would keep the parser's memory
            await stored.save(self._store, name, index)
        return Indexed(version, name.key[:24].encode(), index)

    def _hold(self, version: Version, found: Indexed | ShardError) -> None:
        self._held_bytes += _weight(found)
        while self._held and self._held_bytes > _HELD_BYTES:
            self._held_bytes -= _weight(self._held.popitem(last=False)[1])
        self._held[version] = found


def _weight(found: Indexed | ShardError) -> int:
    return _OVERHEAD_BYTES + (len(found.members.content) if isinstance(found, Indexed) else 0)


_BY_CACHE: WeakKeyDictionary[Cache, Indexes] = WeakKeyDictionary()


def indexes_of(cache: Cache) -> Indexes:
    """Every route of a worker shares one set, which lasts as long as its cache."""
    indexes = _BY_CACHE.get(cache)
    if indexes is None:
        indexes = _BY_CACHE[cache] = Indexes(cache.store)
    return indexes
