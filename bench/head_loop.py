"""A bare aiobotocore `head_object` loop, the peer of validated reads.

It runs as `python -m bench.head_loop URL SIZE COUNT TASKS SECONDS FILE`, and writes its rate there.
"""

import asyncio
import itertools
import sys
import time
from pathlib import Path

import uvloop
from aiobotocore.config import AioConfig
from aiobotocore.session import get_session

from bench.objects import Object, dataset


async def rate(url: str, objects: list[Object], tasks: int, seconds: float) -> float:
    config = AioConfig(max_pool_connections=tasks, parameter_validation=False)
    items = itertools.cycle(objects)
    async with get_session().create_client("s3", endpoint_url=url, config=config) as s3:

        async def loop(until: float) -> int:
            count = 0
            while time.perf_counter() < until:
                item = next(items)
                await s3.head_object(Bucket=item.bucket, Key=item.key)
                count += 1
            return count

        for duration in (0.2, seconds):  # the first only opens the connections
            start = time.perf_counter()
            counts = await asyncio.gather(*(loop(start + duration) for _ in range(tasks)))
        return sum(counts) / (time.perf_counter() - start)


if __name__ == "__main__":
    size, count, tasks = map(int, sys.argv[2:5])
    measured = uvloop.run(rate(sys.argv[1], dataset(size, count), tasks, float(sys.argv[5])))
    Path(sys.argv[6]).write_text(str(measured))
