import subprocess
import sys

from tests.support.waiting import PATIENCE

MIB = 2**20

# In a process of its own, since the settings are for good.
BURST = """
import asyncio, psutil
from proxy.server.tuning import trim_now_and_then, tune_for_serving

async def main():
    process = psutil.Process()
    tune_for_serving()
    trim_now_and_then()
    before = process.memory_info().rss
    parts = [bytearray(2**21) for _ in range(64)]
    del parts
    print(process.memory_info().rss - before)
    while process.memory_info().rss - before > 2**25:
        await asyncio.sleep(0.1)

asyncio.run(main())
"""


def test_the_memory_of_a_burst_is_kept_for_the_next_and_then_given_back():
    ended = subprocess.run(
        [sys.executable, "-c", BURST], capture_output=True, check=True, timeout=PATIENCE
    )
    assert int(ended.stdout) > 120 * MIB
