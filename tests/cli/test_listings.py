import json

import pytest

from proxy.cli.output import Units, format_size
from tests.support.script import Status


@pytest.fixture(autouse=True)
def _objects(world):
    world.put("cold", b"1")
    world.warm("warm", b"22")


def test_ls_says_what_is_cached(cli):
    assert cli("ls", "s3://data").rows == [
        ["NAME", "SIZE", "CACHED"],
        ["cold", "1B", "no"],
        ["warm", "2B", "yes"],
    ]
    assert cli("ls", "data", "--not-cached", "--props", "name", "-H").text == "cold\n"


def test_diff_says_what_changed_or_vanished_and_why(cli, world):
    world.warm("gone", b"1")
    world.warm("same", b"1")
    world.delete("gone")
    world.put("warm", b"333")
    gone, same, warm = cli("ls", "data", "--diff", "-H").rows
    assert [gone[2], same[2], warm[2]] == ["deleted", "ok", "version-changed"]
    assert "size" in warm[3:]


def test_json_has_exact_values_and_heeds_props(cli):
    listed = json.loads(cli("ls", "data", "--json", "--props", "size").text)
    assert listed == [{"key": "cold", "size": 1}, {"key": "warm", "size": 2}]
    assert json.loads(cli("ls", "data/none", "--json").text) == []
    assert json.loads(cli("show", "object", "data/warm", "--json").text)["size"] == 2
    assert json.loads(cli("show", "stats", "--json").text)["total"]["objects"] == 1


@pytest.mark.parametrize("command", ["ls data", "ls data --diff", "show object data/warm"])
def test_every_prop_can_be_shown(cli, command):
    assert "checked-at" in cli(*command.split(), "--props", "all").text.lower()


def test_a_key_cannot_steer_the_terminal(cli, world):
    key = "x\x1b[2J\n[red]é\u202e\x9b"
    world.put(key, b"1")
    for command in (["ls", "data/x"], ["prefetch", "data/x", "--dry-run"]):
        assert r"x\x1b[2J\n[red]é\u202e\x9b" in cli(*command).text
    assert json.loads(cli("ls", "data/x", "--json").text)[0]["key"] == key


def test_a_failed_listing_is_a_failure(cli, world):
    world.origin.fail(Status(403, "AccessDenied"))
    assert cli("ls", "data").complaint


def test_show_object_reads_the_record_without_validating(cli, world):
    world.set_props({"versioning.synchronize": True})
    world.delete("warm")
    world.origin.forget_calls()
    assert cli("show", "object", "data/warm", "--props", "size").rows[1:] == [["size", "2B"]]
    assert "is not cached" in cli("show", "object", "data/cold").complaint
    assert (
        "nearest is version" in cli("show", "object", "data/warm", "--props", "verison").complaint
    )
    assert not world.origin.methods


def test_show_stats_gives_hit_rate_and_bytes_saved(cli, world):
    for _ in range(3):
        world.get("warm")
    assert cli("show", "stats").rows[1][:7] == ["data", "4", "75.0%", "8B", "6B", "2B", "1"]


def test_a_size_that_rounds_up_takes_the_next_unit():
    assert format_size(2**20 - 1) == "1.00MiB"
    assert format_size(1500, Units.SI) == "1.50KB"
