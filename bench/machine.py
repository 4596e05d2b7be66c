"""The two cores that a run uses, and a description of the hardware."""

import os
import platform
import re
import tempfile
from pathlib import Path

import psutil

from bench.objects import GIB, MIB

# Neighbouring numbers, because Linux usually numbers a core's second thread far from its first.
CORES = sorted(os.sched_getaffinity(0))
SERVER_CORE, LOAD_CORE = CORES[-2:][0], CORES[-1]


def idle_seconds(core: int) -> float:
    times = psutil.cpu_times(percpu=True)[core]
    return float(times.idle + times.iowait)


def stolen_seconds() -> float:
    """How long, over all cores, a hypervisor has run others while we had work."""
    return float(psutil.cpu_times().steal)


def describe() -> str:
    model = re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
    return (
        f"{model[1] if model else platform.machine()}, {len(CORES)} cores, "
        f"{psutil.virtual_memory().total / GIB:.0f} GiB, Linux {platform.release()}, "
        f"Python {platform.python_version()}"
    )


def touch_page_cache(size: int) -> None:
    """Write and delete a file, so that the next writer gets memory that the host has mapped.

    A hypervisor takes back memory that has been free for a second or two, and the first write to
    it then costs five times as much. That would fall on whichever server is slower to start.
    """
    with tempfile.TemporaryFile() as file:
        for _ in range(size // MIB * 5 // 4):
            file.write(bytes(MIB))
