def test_help_lists_the_commands_and_loads_nothing_heavy(warmget):
    result = warmget("--help", PYTHONPROFILEIMPORTTIME="1")
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.returncode == 0
    assert {"serve", "demo", "bucket"} <= set(result.stdout.split())
    assert "proxy.cli.main" in imported
    assert not imported & {"proxy.server", "proxy.origin", "aiohttp", "botocore"}


def test_a_group_without_a_command_shows_its_help(warmget):
    result = warmget("bucket", "props")
    assert result.returncode == 2
    assert result.stderr.startswith("Usage: warmget bucket props")


def test_a_misspelt_flag_gets_one_line_with_the_right_spelling(refusal):
    assert "--cache-size" in refusal("serve", "--cache-sise", "1GB")
