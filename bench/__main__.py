"""Measure warmget beside its peers, and print the figures in Markdown.

The exit status is 1 if a case could not be measured. A missed target shows only in the table.
"""

import argparse
import os
import signal
import sys
from pathlib import Path

import boto3

from bench import figures, machine, plots
from bench.checks import BenchError, find_tool
from bench.rounds import Plan
from bench.scenarios import Case, all_cases

# What the README quotes.
HEADLINE = ("utilisation", "client", "warm:4KiB", "cold:4KiB", "hedging", "snapshot:1M")
_HEADLINE_PACKAGES = {"nginx": "nginx-light", "varnishd": "varnish", "wrk": "wrk"}


def main() -> int:
    cases, plan, plot_folder = parse_arguments()
    if len(machine.CORES) < 2:
        sys.exit("The benchmark needs two cores: one for the server and one for the load.")
    os.sched_setaffinity(0, {machine.LOAD_CORE})
    # Unwind as on Ctrl-C, so that no server or cache is left behind.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print(f"{machine.describe()}, boto3 {boto3.__version__}.\n")
    print(f"The contenders take turns, in rounds. {figures.LEGEND}\n")
    print(figures.table_head(), flush=True)
    results: list[figures.Figure] = []
    measured = [run(name, case, plan, results) for name, case in cases.items()]
    if plot_folder:
        plots.draw(results, plot_folder)
    return 0 if all(measured) else 1


def parse_arguments() -> tuple[dict[str, Case], Plan, Path | None]:
    cases = all_cases()
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        metavar="SCENARIO[:CASE]",
        help="what to run (default: all but aistore), or `headline`. "
        f"The cases are {', '.join(cases)}",
    )
    parser.add_argument("--quick", action="store_true", help="fewer and shorter rounds")
    parser.add_argument(
        "--profile",
        type=lambda text: Path(text).absolute(),
        metavar="FILE",
        help="sample warmget with py-spy, and append the folded stacks to FILE",
    )
    parser.add_argument(
        "--plots",
        type=Path,
        metavar="DIR",
        help="draw `eviction:epochs`, `utilisation` and `warm` into DIR",
    )
    arguments = parser.parse_intermixed_args()
    chosen: dict[str, Case] = {}
    names = [name for name in arguments.names if name != "headline"]
    if "headline" in arguments.names:
        _require_peers()
        names += HEADLINE
    for wanted in names:
        found = {name: cases[name] for name in cases if wanted in (name, name.partition(":")[0])}
        if not found:
            parser.error(f"nothing is called {wanted!r}; the cases are {', '.join(cases)}")
        chosen |= found
    usual = {name: case for name, case in cases.items() if not name.startswith("aistore:")}
    return chosen or usual, Plan(arguments.quick, arguments.profile), arguments.plots


def _require_peers() -> None:
    """Now, and not minutes into the run."""
    missing = []
    for program, package in _HEADLINE_PACKAGES.items():
        try:
            find_tool(program, package)
        except BenchError:
            missing.append(package)
    if missing:
        sys.exit(
            f"The headline needs more programs. On Debian: apt-get install {' '.join(missing)}"
        )


def run(name: str, case: Case, plan: Plan, results: list[figures.Figure]) -> bool:
    try:
        for figure in case(plan):
            print(figure.row(), flush=True)
            results.append(figure)
    except (BenchError, OSError) as error:
        print(
            f"{name} failed: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr
        )
        return False
    return True


if __name__ == "__main__":
    sys.exit(main())
