import os
import socket
import subprocess

import pytest

from proxy.cli.demo.proxy_process import THIS_WARMGET


@pytest.fixture
def warmget(tmp_path):
    """Run the real command to its end, with further variables if any are given."""

    def run(*words, **variables):
        return subprocess.run(
            [*THIS_WARMGET, *words],
            cwd=tmp_path,
            env=os.environ | variables,
            capture_output=True,
            text=True,
            timeout=100,
        )

    return run


@pytest.fixture
def refusal(warmget):
    """Run a command that must fail with one plain line, and give that line."""

    def run(*words, **variables):
        result = warmget(*words, **variables)
        assert result.returncode in (1, 2)
        (line,) = result.stderr.splitlines()
        assert line.startswith("warmget: ")
        return line

    return run


@pytest.fixture
def closed_url():
    """A loopback port that is held, so that nobody else listens on it."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"
