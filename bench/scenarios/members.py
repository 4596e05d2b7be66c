"""Warm members of a tar, beside warm ranges of the same length in the same shard."""

import base64
import functools
import tarfile
import time
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import cast

from bench import servers, wrk
from bench.checks import expect
from bench.figures import NO_TARGET, Figure, Series, at_least_times
from bench.objects import KIB, Object, Part
from bench.origin import Counters
from bench.page_cache import page_in
from bench.rounds import Plan, interleave
from bench.seed import seed

SIZE = KIB
_CONNECTIONS = 32
_TAR_BLOCK = 512
_END = bytes(2 * _TAR_BLOCK)


class Shard(Object):
    @property
    def crc32(self) -> str:
        return base64.b64encode(zlib.crc32(_tar(self.size)).to_bytes(4)).decode()

    def pieces(self, start: int, stop: int) -> Iterator[memoryview]:
        yield memoryview(_tar(self.size))[start:stop]


@dataclass(frozen=True)
class Member(Part):
    """As the load sends it: by name, and with no range."""

    number: int = 0

    @property
    def path(self) -> str:
        return f"{self.whole.path}?archpath={_name(self.number)}"

    @property
    def range(self) -> str:
        return ""


def members(count: int, plan: Plan) -> Iterator[Figure]:
    shard = Shard(count * (_TAR_BLOCK + SIZE) + len(_END), "shard.tar")
    with servers.origin() as origin, TemporaryDirectory(prefix="bench-members-") as folder:
        seed(Path(folder), servers.ROOMY_CACHE, origin, [shard])
        _tar.cache_clear()
        with (
            servers.warmget(origin, plan, folder=Path(folder)) as warmget,
            servers.counting(origin) as served,
            wrk.numbered(warmget, _as_objects(shard, count), _CONNECTIONS) as by_name,
            wrk.wandering(warmget, [Part(shard, 0, SIZE)], _CONNECTIONS) as by_range,
        ):
            page_in(warmget)
            seconds = []
            for number in (count - 1, *range(0, count, count // 50)):
                began = time.perf_counter()
                body = servers.call(warmget, "GET", Member(shard, 0, SIZE, number).path)
                seconds.append(time.perf_counter() - began)
                expect("a member has the right bytes", body == _body(number), True)
            turns = partial(by_name.run, 0.4), partial(by_range.run, 0.4)
            for turn in turns:
                turn()
            results = interleave(plan, *turns, short=True, most_rounds=6)
    expect("origin traffic during warm reads", served, Counters())
    ours, peer = (Series.of(turns, lambda turn: turn.rate) for turns in results)
    name = f"Warm members of 1 KiB, random, in a tar of {count:,}, requests/s"
    yield Figure(name, ours, "warmget, ranges", peer, at_least_times(0.8), by_round=True)
    name = f"The first member of a cached tar of {count:,}, which indexes it, ms"
    first, later = Series([1000 * seconds[0]]), Series([1000 * each for each in seconds[1:]])
    yield Figure(name, first, "later members", later, NO_TARGET)


def _as_objects(shard: Shard, count: int) -> list[Object]:
    """wrk puts a random number into the first one's name."""
    return [cast(Object, Member(shard, 0, SIZE))] * count


def _name(number: int) -> str:
    return f"sample-{number:07}.bin"


def _body(number: int) -> bytes:
    return number.to_bytes(8) * (SIZE // 8)


@functools.cache
def _tar(size: int) -> bytes:
    parts = []
    for number in range(size // (_TAR_BLOCK + SIZE)):
        info = tarfile.TarInfo(_name(number))
        info.size = SIZE
        parts += info.tobuf(tarfile.USTAR_FORMAT), _body(number)
    return b"".join([*parts, _END])


CASES = {"100": partial(members, 100), "100k": partial(members, 100_000)}
