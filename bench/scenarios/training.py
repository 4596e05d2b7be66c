"""Epoch times of a PyTorch DataLoader: direct, through nginx and through warmget."""

import importlib.util
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from bench import servers
from bench.capped_nginx import capped_nginx
from bench.checks import BenchError
from bench.figures import NO_TARGET, Figure, Series
from bench.listings import folder
from bench.objects import KIB, sample
from bench.processes import Server, environment
from bench.rounds import Plan

EXAMPLE = Path(__file__).parent.parent / "dataloader.py"
SAMPLE, SAMPLES = 512 * KIB, 320
DELAY, BANDWIDTH = 0.02, 40_000_000  # for all connections together
# To hold all of the dataset, either cache needs a little more for its own records.
SIZES = {"50%": SAMPLE * SAMPLES // 2, "100%": SAMPLE * SAMPLES * 105 // 100}
NGINX_SECONDS = 45


def dataloader(plan: Plan) -> Iterator[Figure]:
    if importlib.util.find_spec("torch") is None:
        raise BenchError("this scenario alone needs PyTorch: pip install -e '.[bench-torch]'")
    with servers.origin(DELAY, BANDWIDTH, shared=True) as origin:
        direct = _epoch_times(origin, plan)
        for share, size in SIZES.items():
            with servers.warmget(origin, plan, cache_size=size) as warmget:
                ours = _epoch_times(warmget, plan)
            with capped_nginx(origin, size, NGINX_SECONDS) as nginx:
                peers = {"direct": direct, "nginx": _epoch_times(nginx, plan)}
            for label, epochs in (("first epoch", slice(1)), ("later epochs", slice(1, None))):
                name = f"DataLoader, cache {share}, {label}, s"
                for peer, times in peers.items():
                    yield Figure(name, Series(ours[epochs]), peer, Series(times[epochs]), NO_TARGET)


def _epoch_times(server: Server, plan: Plan) -> list[float]:
    prefix = folder(SAMPLES)
    command = [sys.executable, str(EXAMPLE), server.url, sample(SAMPLE, 0, prefix).bucket]
    command += [f"{prefix}/", "--epochs", "2" if plan.quick else "3"]
    result = subprocess.run(command, env=environment(), capture_output=True, text=True)
    if result.returncode:
        raise BenchError(f"the DataLoader failed through {server.name}:\n{result.stderr[-3000:]}")
    return [float(line) for line in result.stdout.split()]


CASES = {"dataloader": dataloader}
