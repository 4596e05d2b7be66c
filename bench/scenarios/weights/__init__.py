"""Loading a model's weights with the Run:ai streamer: direct, cold and warm."""

import importlib.util
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from bench import servers
from bench.checks import BenchError, expect
from bench.figures import NO_TARGET, Figure, Series, at_least_times
from bench.machine import touch_page_cache
from bench.objects import GIB, MIB, Weights, size_name
from bench.processes import Server, environment
from bench.rounds import Plan, interleave

FILES = 4
DELAY, BANDWIDTH = 0.03, 25_000_000  # for each connection


def streamer(plan: Plan) -> Iterator[Figure]:
    if importlib.util.find_spec("runai_model_streamer") is None:
        raise BenchError("this needs the Run:ai streamer: pip install -e '.[libraries]'")
    total = 256 * MIB if plan.quick else 2 * GIB
    files = [Weights(total // FILES, f"model/{number}.safetensors") for number in range(FILES)]
    with servers.origin(DELAY, BANDWIDTH) as origin:

        def cold_and_warm() -> list[float]:
            with servers.warmget(origin, plan) as server:
                touch_page_cache(total)
                cold = _rate(server, files)
                with servers.counting(origin) as served:
                    warm = _rate(server, files)
                expect("bytes from the origin in the warm load", served.body_bytes, 0)
            return [cold, warm]

        ours, theirs = interleave(
            plan, cold_and_warm, lambda: [_rate(origin, files)], most_rounds=1
        )
    direct = Series([rate for (rate,) in theirs])
    cold, warm = (Series(rates) for rates in zip(*ours, strict=True))
    name = f"{size_name(total)} of safetensors by the Run:ai streamer"
    yield Figure(f"{name}, cold, MB/s", cold, "direct", direct, at_least_times(0.9))
    yield Figure(f"{name}, warm, MB/s", warm, "direct", direct, NO_TARGET)


def _rate(server: Server, files: list[Weights]) -> float:
    command = [sys.executable, "-m", "bench.scenarios.weights.load", server.url]
    command += [file.path for file in files]
    result = subprocess.run(
        command, env=environment(), cwd=Path(__file__).parents[3], capture_output=True, text=True
    )
    if result.returncode:
        raise BenchError(f"the streamer failed through {server.name}:\n{result.stderr[-3000:]}")
    return sum(file.size for file in files) / float(result.stdout.split()[-1]) / 1e6


CASES = {"streamer": streamer}
