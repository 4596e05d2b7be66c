"""Settings of the process itself, whose defaults suit a server badly."""

import contextlib
import ctypes
import gc
import resource

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def raise_file_limit() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def tune_for_serving() -> None:
    # What is loaded by now lives for good, and requests leave few cycles behind.
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)
    # Left alone, glibc gives each download's buffers back to the kernel and faults in new ones.
    with contextlib.suppress(AttributeError):  # not glibc
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 2**23)
        mallopt(_M_TRIM_THRESHOLD, 2**25)


def give_memory_back() -> None:
    """Call after a burst of connections, or an idle process would keep its peak size for good."""
    gc.collect()
    with contextlib.suppress(AttributeError):  # not glibc
        ctypes.CDLL(None).malloc_trim(0)
