"""`warmget serve` as a child process, in front of a SeaweedFS."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from proxy.cli.demo.seaweed import REGION, Seaweed
from proxy.errors import StartError

_START_SECONDS = 60
_STOP_SECONDS = 10
_LISTENING = re.compile(r"listening on (http://[0-9.]+:[0-9]+)")
# `-P`, for the working directory may hold some other package named `proxy`.
THIS_WARMGET = (sys.executable, "-P", "-m", "proxy")


@contextmanager
def running_proxy(
    origin: Seaweed, directory: Path, *, port: int = 0, command: Sequence[str] = THIS_WARMGET
) -> Iterator[str]:
    """Serve on loopback, with the cache and the log in `directory`. Gives the proxy's URL."""
    directory.mkdir(parents=True, exist_ok=True)
    flags = [f"--origin={origin.url}", "--cache-dir=cache", f"--listen=127.0.0.1:{port}"]
    log = directory / "warmget.log"
    with log.open("wb") as output:
        process = subprocess.Popen(
            [*command, "serve", *flags],
            cwd=directory,
            env=_environment(origin),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
        )
    try:
        yield _wait_for_url(process, log)
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_STOP_SECONDS)
        process.kill()
        process.wait()


def _environment(origin: Seaweed) -> dict[str, str]:
    """The user's own settings and cloud credentials are kept out."""
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("AWS_", "WARMGET_"))
    }
    return inherited | {
        "AWS_ACCESS_KEY_ID": origin.access_key,
        "AWS_SECRET_ACCESS_KEY": origin.secret_key,
        "AWS_DEFAULT_REGION": REGION,
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_EC2_METADATA_DISABLED": "true",
    }


def _wait_for_url(process: subprocess.Popen[bytes], log: Path) -> str:
    deadline = time.monotonic() + _START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        if match := _LISTENING.search(log.read_text(errors="replace")):
            return match[1]
        time.sleep(0.05)
    raise StartError(f"The proxy did not start: {log.read_text(errors='replace').strip()}")
