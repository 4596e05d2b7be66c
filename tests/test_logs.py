"""The log's formats, request ids, the access log, and the lines about out-of-band changes."""

import json
import logging
import re

import pytest

from proxy.cache.buckets.change_log import KEPT, ChangeLog
from proxy.logs import TextFormatter
from proxy.origin.protocol import ObjectRef
from tests.support.job_client import JobClient
from tests.support.waiting import wait_until
from tests.support.world import BLOCK

ID = "x-amz-request-id"
ODD_KEY = 'a\nb "c" \x1b[31m%s é'


@pytest.fixture
def lines(caplog):
    """The lines that have some text in them, as a terminal would show them."""
    caplog.set_level(logging.INFO)
    caplog.handler.setFormatter(TextFormatter())
    return lambda text: [line for line in caplog.text.splitlines() if text in line]


def test_json_lines_carry_the_id_of_their_response_and_no_secret(make_world):
    world = make_world(process=True, log={"format": "json", "access": True})
    world.put(ODD_KEY, b"old")
    signature = "X-Amz-Signature=hush&X-Amz-Security-Token=hush"
    answers = [world.get(ODD_KEY), world.get(ODD_KEY, signature, {"Authorization": "Bearer hush"})]
    world.put(ODD_KEY, b"newer")
    answers += [
        world.get(ODD_KEY, "latest"),
        world.head("missing"),
        world.request("PUT", "/data/other", body=b"x"),
        world.request("GET", "/_/nowhere?token=hush"),
    ]
    world.proxy.stop()
    assert "hush" not in world.proxy.log
    logged = [json.loads(line) for line in world.proxy.log.splitlines()]
    access = {line["request_id"]: line for line in logged if line["logger"] == "proxy.access"}
    shown = [access.pop(answer.headers[ID]) for answer in answers]
    assert not access
    assert [(line["method"], line["status"], line["cache"]) for line in shown] == [
        ("GET", 200, "MISS"),
        ("GET", 200, "HIT"),
        ("GET", 200, "REFRESHED"),
        ("HEAD", 404, None),
        ("PUT", 200, "BYPASS"),
        ("GET", 404, None),
    ]
    assert (shown[2]["target"], shown[2]["bytes"]) == (world.path(ODD_KEY, "latest"), 5)
    assert shown[4]["origin_request_id"].startswith("request-")
    (change,) = (line for line in logged if "what" in line)
    assert (change["key"], change["request_id"]) == (ODD_KEY, shown[2]["request_id"])


def test_there_is_no_access_log_unless_asked_for(world, lines):
    world.warm("key", b"x")
    assert lines("/data/") == []


def test_every_response_has_an_id_of_its_own(world):
    world.warm("small", b"x")
    world.warm("large", bytes(2**20))
    answers = [world.get(key) for key in ("small", "large", "missing") for _ in range(3)]
    ids = {answer.headers[ID] for answer in [*answers, world.request("GET", "/_/health")]}
    assert len(ids) == 10
    assert all(re.fullmatch("[0-9A-F]{16}", each) for each in ids)


def test_a_message_cannot_begin_a_line_or_command_the_terminal():
    record = logging.makeLogRecord({"msg": ODD_KEY, "levelname": "INFO"})
    assert TextFormatter().format(record).endswith(r'INFO a\nb "c" \x1b[31m%s é')


def test_a_change_found_by_a_read_gets_one_line_that_says_what_differed(world, lines):
    world.warm("key", b"old")
    world.put("key", b"newer")
    request = world.get("key", "latest").headers[ID]
    world.delete("key")
    assert [world.get("key", "latest").status for _ in range(3)] == [404] * 3
    changed, deleted = lines("out of band")
    assert changed.endswith(
        f"[{request}] data/'key' changed out of band: size differs: was 3, is now 5"
    )
    assert deleted.endswith("deleted at the origin")


def test_a_write_through_the_proxy_is_not_out_of_band(world, lines):
    world.warm("key", b"old")
    world.request("PUT", "/data/key", body=b"newer")
    assert world.get("key", "latest").body == b"newer"
    assert lines("out of band") == []


@pytest.mark.parametrize("blocks", [1, 30])
def test_a_change_found_by_a_partial_fill_gets_a_line(world, lines, blocks):
    world.put("key", bytes(40 * BLOCK))
    old = world.get_range("key", 0, BLOCK).headers["etag"]
    world.put("key", b"x" * 40 * BLOCK)
    assert world.get_range("key", 4 * BLOCK, (4 + blocks) * BLOCK).body == b"x" * blocks * BLOCK
    (line,) = wait_until(lambda: lines("out of band"), "the change is logged")
    assert old.strip('"') in line


@pytest.mark.parametrize("selection", [{}, {"keys": ["changed", "deleted", "same"]}])
def test_changes_found_by_a_job_get_a_line_each(world, lines, selection):
    for key in ("changed", "deleted", "same"):
        world.warm(key, b"old")
    world.put("changed", b"new")
    world.delete("deleted")
    JobClient(world).run("prefetch", latest=True, **selection)
    changed, deleted = sorted(line.partition("data/")[2] for line in lines("out of band"))
    assert changed.startswith("'changed' changed out of band: etag differs: was ")
    assert deleted == "'deleted' changed out of band: deleted at the origin"


def test_only_the_latest_changes_are_kept_and_the_newest_comes_first():
    change_log = ChangeLog()
    for number in range(KEPT + 5):
        change_log.record(ObjectRef("data", f"{number:03}"), number, "size differs")
    assert [int(each.key) for each in change_log.recent()] == [*range(KEPT + 4, 4, -1)]
