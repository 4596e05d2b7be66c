import os
import socket
import subprocess
from typing import NamedTuple

import pytest

from proxy.cli.demo.proxy_process import THIS_WARMGET
from proxy.cli.main import run as run_in_process


class Result(NamedTuple):
    status: int
    data: bytes
    errors: str

    @property
    def text(self):
        """The output of a command that must have succeeded."""
        assert self.status == 0, self.errors
        return self.data.decode()

    @property
    def rows(self):
        return [line.split() for line in self.text.splitlines()]

    @property
    def complaint(self):
        """The one line of a command that must have failed."""
        assert self.status in (1, 2)
        (line,) = self.errors.splitlines()
        assert line.startswith("warmget: ")
        return line


@pytest.fixture
def cli_for(tmp_path, monkeypatch, capsysbinary):
    """Run commands in this process, in `tmp_path`, against the server at a URL."""
    monkeypatch.chdir(tmp_path)

    def connect(url):
        monkeypatch.setenv("WARMGET_ENDPOINT", url)
        return run

    def run(*words):
        capsysbinary.readouterr()
        status = run_in_process([str(word) for word in words])
        output, errors = capsysbinary.readouterr()
        return Result(status, output, errors.decode())

    return connect


@pytest.fixture
def cli(cli_for, world):
    return cli_for(world.url)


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
