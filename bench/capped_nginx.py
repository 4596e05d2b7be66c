"""nginx, held to its `max_size`.

Its cache manager sleeps for 10 s whenever it finds the cache within bounds, and in that time a
small dataset is cached whole. But it visits every zone each time that any zone wakes it. So a
second zone, overfull and allowed to lose one file a visit, serves as a metronome.
"""

import http.client
import os
import signal
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

import psutil

from bench import servers
from bench.checks import BenchError
from bench.processes import Server

_BEATS = 3000
_TOLERANCE = 1.05
_ZONE = (
    "proxy_cache_path beats keys_zone=beats:2m max_size=4k inactive=1d use_temp_path=off "
    "manager_files=1 manager_sleep={}ms;"
)
# Or it would go on serving, and keeping on disk, the evicted files that it has open.
_LOCATION = "open_file_cache off; location /_/ { proxy_pass http://origin; proxy_cache beats; }"


@contextmanager
def capped_nginx(source: Server, cache_size: int, seconds: int) -> Iterator[Server]:
    """The shorter the run, which may last `seconds`, the more often the size is enforced."""
    zone = _ZONE.format(-(-seconds * 1000 // _BEATS))
    with servers.nginx(source, _LOCATION, cache_size, more_zones=zone) as server:
        with closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=30)) as client:
            for beat in range(_BEATS):
                client.request("GET", f"/_/counters?{beat}")
                client.getresponse().read()
        _wake_manager(server)
        yield server
        time.sleep(0.1)
        if (held := _bytes_cached(server)) > _TOLERANCE * cache_size:
            raise BenchError(f"nginx holds {held} bytes, with a max_size of {cache_size}")


def _wake_manager(server: Server) -> None:
    """A reload starts a new manager, which looks at once."""
    old = psutil.Process(server.pid).children()
    os.kill(server.pid, signal.SIGHUP)
    if psutil.wait_procs(old, timeout=10)[1]:
        raise BenchError("nginx did not reload")


def _bytes_cached(server: Server) -> int:
    assert server.folder
    total = 0
    for path in (server.folder / "cache").iterdir():
        with suppress(FileNotFoundError):
            total += path.stat().st_size
    return total
