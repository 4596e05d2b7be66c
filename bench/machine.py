"""The two cores that a run uses, and a description of the hardware."""

import os
import platform
import re
from pathlib import Path

import psutil

from bench.objects import GIB

# Neighbouring numbers, because Linux usually numbers a core's second thread far from its first.
CORES = sorted(os.sched_getaffinity(0))
SERVER_CORE, LOAD_CORE = CORES[-2:][0], CORES[-1]


def idle_seconds(core: int) -> float:
    times = psutil.cpu_times(percpu=True)[core]
    return float(times.idle + times.iowait)


def describe() -> str:
    model = re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
    return (
        f"{model[1] if model else platform.machine()}, {len(CORES)} cores, "
        f"{psutil.virtual_memory().total / GIB:.0f} GiB, Linux {platform.release()}, "
        f"Python {platform.python_version()}"
    )
