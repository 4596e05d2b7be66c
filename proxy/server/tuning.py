"""Settings of the process itself, whose defaults suit a server badly."""

import asyncio
import contextlib
import ctypes
import gc
import resource

_LIBC = ctypes.CDLL(None)
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
# Free memory that glibc may keep: between two trims, and at one. The parts of split downloads come
# and go by the hundred megabytes.
_KEPT_BYTES, _KEPT_AT_A_TRIM_BYTES = 2**29, 2**25
_TRIM_SECONDS = 3.0


def raise_file_limit() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def tune_for_serving() -> None:
    # What is loaded by now lives for good, and requests leave few cycles behind.
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)
    # Left alone, glibc gives each download's buffers back to the kernel and faults in new ones.
    _set_for_malloc(_M_MMAP_THRESHOLD, 2**23)
    _set_for_malloc(_M_TRIM_THRESHOLD, _KEPT_AT_A_TRIM_BYTES)


def trim_now_and_then() -> None:
    """From now on, give free memory back on the running loop's timer, and not as it is freed."""
    # glibc checks its threshold whenever a large block is freed. `malloc_trim` would walk the heap.
    _set_for_malloc(_M_TRIM_THRESHOLD, _KEPT_AT_A_TRIM_BYTES)
    bytearray(2**17)
    _set_for_malloc(_M_TRIM_THRESHOLD, _KEPT_BYTES)
    asyncio.get_running_loop().call_later(_TRIM_SECONDS, trim_now_and_then)


def give_memory_back() -> None:
    """Call after a burst of connections, or an idle process would keep its peak size for good."""
    gc.collect()
    with contextlib.suppress(AttributeError):  # not glibc
        _LIBC.malloc_trim(0)


def _set_for_malloc(parameter: int, value: int) -> None:
    with contextlib.suppress(AttributeError):  # not glibc
        _LIBC.mallopt(parameter, value)
