import os
import subprocess
import sys
from pathlib import Path

import pytest

from proxy.cli.demo.proxy_process import THIS_WARMGET

COMMANDS = [
    *("ls data", "get data/key", "get data --prefix a", "prefetch data", "evict data"),
    *("cp data data --sync", "show job", "show object data/key", "show stats", "stop job x"),
]


def test_help_lists_the_commands_and_loads_nothing_heavy(warmget):
    result = warmget("--help", PYTHONPROFILEIMPORTTIME="1")
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.returncode == 0
    assert {"serve", "demo", "bucket", "get", "ls", "prefetch", "evict", "cp"} <= set(
        result.stdout.split()
    )
    assert "proxy.cli.main" in imported
    assert not imported & {"proxy.server", "proxy.origin", "aiohttp", "botocore"}


def test_a_group_without_a_command_shows_its_help(warmget):
    result = warmget("bucket", "props")
    assert result.returncode == 2
    assert result.stderr.startswith("Usage: warmget bucket props")


def test_a_misspelt_flag_gets_one_line_with_the_right_spelling(refusal):
    assert "--cache-size" in refusal("serve", "--cache-sise", "1GB")


@pytest.mark.parametrize("command", COMMANDS)
def test_an_absent_server_gets_one_line(cli_for, closed_url, command):
    assert "cannot reach a server" in cli_for(closed_url)(*command.split()).complaint


@pytest.mark.parametrize("command", ["ls data", "get data/key -"])
def test_a_closed_pipe_is_quiet(world, command):
    world.put("key", bytes(2**20))
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        words = [*THIS_WARMGET, *command.split(), "--endpoint", world.url]
        result = subprocess.run(words, stdout=pipe, stderr=subprocess.PIPE, timeout=60)
    assert (result.returncode, result.stderr) == (1, b"")


def test_a_shell_completes_commands_and_flags(tmp_path):
    script = """
        eval "$(warmget --show-completion)"
        COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
        _warmget_completion warmget
        echo "${COMPREPLY[@]}"
    """
    variables = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}

    def complete(*words):
        command = ["bash", "-c", script, "bash", "warmget", *words]
        return subprocess.check_output(command, env=variables, cwd=tmp_path, text=True).split()

    assert complete("sna") == ["snapshot"]
    assert complete("prefetch", "--fol") == ["--follow"]
