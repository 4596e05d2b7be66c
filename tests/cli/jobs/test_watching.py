import json

from tests.support.script import Status
from tests.support.terminal import on_terminal


def test_wait_fails_if_an_object_did_and_show_job_gives_the_reason(cli, world):
    world.put("good", b"body")
    result = cli("prefetch", "data", "--list", "good,absent", "--wait")
    assert result.status == 1
    assert b"1 done, 1 failed" in result.data
    assert "warmget: absent: " in result.errors
    assert "\x1b" not in result.errors
    job_id = cli("show", "job").rows[1][0]
    (failure,) = json.loads(cli("show", "job", job_id, "--json").text)["failures"]
    assert cli("show", "job", job_id).rows[-1] == ["absent", *failure["reason"].split()]


def test_a_failed_listing_fails_the_wait_and_the_dry_run(cli, world):
    world.origin.fail(Status(403, "AccessDenied"), times=99)
    assert cli("prefetch", "data", "--wait").status == 1
    assert cli("prefetch", "data", "--dry-run").status == 1


def test_a_terminal_gets_a_bar_and_ctrl_c_leaves_the_job_running(cli, world):
    world.put("fast", bytes(2048))
    world.put("slow", b"body")
    gate = world.origin.hold_answer(key="slow")
    with on_terminal("prefetch", "data", "--wait") as terminal:
        terminal.expect(r"1/2 objects +2\.00KiB +\S+B/s +0:\d\d:\d\d left")
        terminal.interrupt()
        assert terminal.finish() == 130
        job_id = terminal.expect(r"still running.*warmget stop job (\S+)")[1]
    assert ["state", "running"] in cli("show", "job", job_id).rows
    gate.release()
    assert ["done", "2"] in cli("show", "job", job_id, "--wait").rows


def test_stop_job_cancels(cli, world):
    world.put("slow", b"body")
    gate = world.origin.hold_answer(key="slow")
    job_id = cli("prefetch", "data").rows[0][2]
    gate.wait_until_reached()
    assert "stopped" in cli("stop", "job", job_id).text
    assert "was stopped" in cli("show", "job", job_id, "--wait").complaint
    assert "absent" in cli("stop", "job", "absent").complaint
    assert "is not a job's id" in cli("stop", "job", "").complaint


def test_a_job_cut_off_by_a_restart_shows_as_interrupted(cli_for, world):
    world.put("slow", b"body")
    gate = world.origin.hold_answer(key="slow")
    job_id = cli_for(world.url)("prefetch", "data").rows[0][2]
    gate.wait_until_reached()
    world.restart()
    assert "interrupted (run it again" in cli_for(world.url)("show", "job", job_id).text


def test_a_selection_larger_than_the_cache_is_warned_of(make_world, cli_for):
    world = make_world(cache={"size": 2**24})
    for key in "abc":
        world.put(key, bytes(2**23))
    assert "cache" in cli_for(world.url)("prefetch", "data", "--wait").errors


def test_only_keep_md_spares_a_whole_buckets_properties(cli, world):
    world.set_props({"versioning.synchronize": True})
    assert cli("evict", "data", "--keep-md", "--wait").status == 0
    assert world.props()["set_at_run_time"]
    assert cli("evict", "data", "--wait").status == 0
    assert not world.props()["set_at_run_time"]
