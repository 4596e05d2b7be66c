"""Fetching an order's keys a window ahead of its readers."""

import asyncio
import contextlib
import itertools
import time
from collections import OrderedDict
from functools import partial

from proxy.cache.prefetch.prefetch import Need, PrefetchItem, PrefetchOptions
from proxy.cache.tasks import Tasks
from proxy.errors import DiskError
from proxy.jobs.follow.order import Order
from proxy.jobs.follow.window import Item, Window
from proxy.jobs.record import Following, State
from proxy.jobs.run import Run
from proxy.jobs.selection import Named
from proxy.store.eviction.prefetched import Staging
from proxy.store.index.staging import mark_spent
from proxy.store.shared.followers import name_of

# The window's room is lost to what the cache keeps between epochs, so the default is small.
_DEFAULT_SHARE, _MOST_BY_DEFAULT = 1 / 8, 2**31
# In a small cache that would not cover the origin's latency, so it may take up to a quarter.
_SMALL_CACHE_SHARE, _LEAST_BY_DEFAULT = 1 / 4, 2**23
_LARGEST_SHARE = 1 / 2
_MOST_KEYS = 2**15  # in the windows of all jobs together
# Small objects that may wait for the disk while the next ones download.
_AWAITING_STORE = 64
_SPENT_A_CHANGE = 64
# Spent keys wait for the previous marking to end, but only up to this many. If marking fell behind,
# inserts would find no spent entries, and would evict what the cache keeps between epochs.
_MOST_SPENT_WAITING = 16

# No event crosses processes, so reads are polled for, and less often once there are none. The
# fetches that one poll begins are cheaper together than one by one.
_POLL_SECONDS, _IDLE_POLL_SECONDS = 0.01, 0.05
_IDLE_SECONDS = 1.0
# Once the order's last key has been read, this long is left for readers that lag.
_LAST_READS_SECONDS = 5.0

# A stray is a read of a key that no job holds. It counts if the job soon comes to that key.
_MOST_STRAYS, _STRAY_SECONDS = 2**13, 10.0
# The order is searched after this many strays, and this long, with no read in the window.
_LOST_READS, _LOST_SECONDS = 16, 0.1


class FollowJob:
    def __init__(self, run: Run) -> None:
        spec, selection = run.spec, run.selection
        assert isinstance(selection, Named) and selection.batches_from and run.seat
        self._run, self._seat, self._total = run, run.seat, selection.total
        self._volume = run.cache.store.volume
        if spec.snapshot:
            bucket = run.cache.views.only(spec.bucket, spec.snapshot)
        else:
            bucket = run.cache.views.get(spec.bucket, latest=spec.latest)
        self._bucket = bucket.name
        self._staging = Staging()
        self._prefetch = run.cache.prefetch(
            PrefetchOptions(
                bucket, spec.latest, spec.blob_threshold, spec.num_workers, run.pace, self._staging
            )
        )
        self._order = Order(bucket.name, selection.total, selection.batches_from)
        self._window = Window(self._on_leave)
        self._fetches, self._marking = Tasks(), Tasks()
        self._spent: list[str] = []
        self._strays: OrderedDict[int, float] = OrderedDict()
        self._strays_in_a_row, self._search_after = 0, _LOST_READS
        self._search: asyncio.Task[Order | None] | None = None
        self._read_at = time.monotonic()
        size = self._volume.settings.size
        self._shared_limit = spec.window or _default_window(size)
        if self._shared_limit > size * _LARGEST_SHARE:
            self._shared_limit = int(size * _LARGEST_SHARE)
            run.warn(f"The window is cut to {self._shared_limit:,} bytes, half of cache.size.")

    @property
    def _limits(self) -> tuple[int, int]:
        """This job's share of the window, in bytes and in keys."""
        jobs = self._volume.followers.count
        return self._shared_limit // jobs, _MOST_KEYS // jobs

    async def perform(self) -> None:
        try:
            await self._follow()
        finally:
            self._end_search()
            await self._fetches.cancel()
            self._window.clear()
            self._report()
            await self._order.close()
            self._start_marking()
            await self._marking.finish()

    async def _follow(self) -> None:
        run, window = self._run, self._window
        while True:
            self._take_in_reads()
            await self._look_for_readers()
            is_behind = await self._advance()
            if not self._marking or len(self._spent) >= _MOST_SPENT_WAITING:
                self._start_marking()
            self._report()
            idle = time.monotonic() - self._read_at
            is_read = not window or (window.place == self._total and idle > _LAST_READS_SECONDS)
            if is_read and self._order.is_over and not window.fetching:
                return
            if idle > run.spec.idle_timeout:
                run.warn(
                    f"The job expired: none of its keys was read for {run.spec.idle_timeout} s."
                )
                run.record.state = State.STOPPED
                return
            is_idle = idle > _IDLE_SECONDS and not window.fetching
            await asyncio.sleep(
                0 if is_behind else _IDLE_POLL_SECONDS if is_idle else _POLL_SECONDS
            )

    def _take_in_reads(self) -> None:
        now = time.monotonic()
        for name, length, holders in self._seat.new_reads():
            if name in self._window:
                self._window.note_read(name, length, now)
                self._read_at = now
                self._strays_in_a_row, self._search_after = 0, _LOST_READS
                self._end_search()
            elif not holders:
                self._strays_in_a_row += name not in self._strays
                self._strays[name] = now
                self._strays.move_to_end(name)
                if len(self._strays) > _MOST_STRAYS:
                    self._strays.popitem(last=False)

    async def _look_for_readers(self) -> None:
        """Move to readers who have resumed in mid-epoch, or skipped more than the window."""
        if self._search is None:
            is_lost = time.monotonic() - self._read_at > _LOST_SECONDS
            if is_lost and self._strays_in_a_row >= self._search_after and self._strays:
                latest = set(itertools.islice(reversed(self._strays), _LOST_READS))
                self._search = asyncio.create_task(self._order.find(latest))
        elif self._search.done():
            found, self._search = self._search.result(), None
            if found is None:
                # They may have an order of their own, and each search reads all of ours.
                self._search_after = 2 * self._strays_in_a_row
            elif found.position <= self._order.position:
                await found.close()
            else:
                self._run.skip(found.position - self._order.position)
                self._window.jump(found.position, self._strays_in_a_row)
                self._read_at = time.monotonic()
                self._strays_in_a_row = 0
                passed, self._order = self._order, found
                await passed.close()

    def _end_search(self) -> None:
        if self._search:
            self._search.cancel()
            self._search = None

    async def _advance(self) -> bool:
        """Begin the fetches that there is room for. Returns whether there may be more to begin."""
        run, window, now = self._run, self._window, time.monotonic()
        limit, most_keys = self._limits
        width = run.spec.num_workers + _AWAITING_STORE
        # Pausing for the readers' sake is no help to readers who are about to wait for this job.
        run.pace.is_urgent = window.lead < 4 * width and 2 * window.lead_bytes < limit
        for _ in range(width):
            if self._order.is_over or window.fetching >= width:
                return False
            if not window.has_room(limit, most_keys):
                if window.give_up_one(limit, most_keys, now):
                    continue
                return False
            position, key = self._order.position, await self._order.take()
            name = name_of(self._bucket, key)
            if (read_at := self._strays.pop(name, None)) and now - read_at < _STRAY_SECONDS:
                window.pass_over(position)
                self._read_at = max(self._read_at, read_at)
                run.skip()
                continue
            item = Item(key, name, position)
            self._seat.hold(name)
            window.enter(item)
            self._fetches.start(self._attempt(item))
        return True

    async def _attempt(self, item: Item) -> None:
        size: int | None = None

        async def fetch(item: Item) -> None:
            nonlocal size
            need, size, missing = await self._prefetch.fetch(
                PrefetchItem(item.key), is_wanted=lambda: self._window.wants(item)
            )
            if need is Need.NOTHING:
                self._run.skip()
            else:
                await self._run.did(need, self._bucket, item.key, missing)

        try:
            await self._run.attempt(item, fetch)
        finally:
            self._window.settle(item, size)

    def _on_leave(self, item: Item) -> None:
        self._seat.release(item.name)
        if item.key in self._staging.keys and item.name not in self._window:
            self._staging.keys.discard(item.key)
            self._spent.append(item.key)

    def _start_marking(self) -> None:
        while keys := self._spent[:_SPENT_A_CHANGE]:
            del self._spent[:_SPENT_A_CHANGE]
            self._marking.start(self._mark_spent(keys))

    async def _mark_spent(self, keys: list[str]) -> None:
        with contextlib.suppress(DiskError):  # they then leave in their turn, as others do
            change = partial(mark_spent, bucket=self._bucket, keys=keys)
            await self._run.cache.store.change(change, urgent=False)

    def _report(self) -> None:
        window = self._window
        self._run.record.follow = Following(
            window.place, window.lead, window.lead_bytes, self._limits[0], window.unread
        )


def _default_window(cache_size: int) -> int:
    least = min(cache_size * _SMALL_CACHE_SHARE, _LEAST_BY_DEFAULT)
    return int(max(min(cache_size * _DEFAULT_SHARE, _MOST_BY_DEFAULT), least))
