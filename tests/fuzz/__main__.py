"""`make fuzz`: each target under atheris for a bounded time, in a process of its own."""

import argparse
import subprocess
import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["proxy"]):
    from tests.fuzz.targets import TARGETS, TOKENS

# The corpus is kept, so that each run goes on from the last. Failing inputs are saved beside it.
FINDINGS = Path("build/fuzz")


def fuzz(name, seconds):
    check, seeds = TARGETS[name]
    corpus, dictionary = FINDINGS / name, FINDINGS / "tokens"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    escaped = ("".join(f"\\x{byte:02x}" for byte in token) for token in TOKENS)
    dictionary.write_text("".join(f'"{token}"\n' for token in escaped))
    flags = {
        "max_total_time": seconds,
        "timeout": 10,
        "max_len": 2048,
        "dict": dictionary,
        "artifact_prefix": f"{corpus}-",
        "verbosity": 0,
        "print_final_stats": 1,
    }
    atheris.Setup(
        [name, str(corpus), *(f"-{flag}={value}" for flag, value in flags.items())], check
    )
    atheris.Fuzz()


def passes(name, seconds):
    print(f"== {name}", flush=True)
    return subprocess.call([sys.executable, "-m", "tests.fuzz", f"--seconds={seconds}", name]) == 0


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("--seconds", type=int, default=60, help="for each target")
    parser.add_argument("targets", nargs="*", help=f"of {', '.join(TARGETS)}; all by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.targets) - set(TARGETS):
        parser.error(f"no such target: {', '.join(sorted(unknown))}")
    if arguments.seconds < 1:
        parser.error("--seconds must be at least 1")
    names = arguments.targets or list(TARGETS)
    if len(names) == 1:
        fuzz(*names, arguments.seconds)  # libFuzzer ends the process
    elif failed := [name for name in names if not passes(name, arguments.seconds)]:
        sys.exit(f"Failed: {', '.join(failed)}. The inputs are in {FINDINGS}.")


main()
