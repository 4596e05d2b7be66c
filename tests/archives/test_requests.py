"""Asking for members on S3's path: signed or not, by name or by pattern."""

import threading
from urllib.parse import quote

import pytest

from proxy.archives import patterns
from proxy.server.lane import lane
from tests.support.shards import members_of, path, tar_of
from tests.support.signing import KEYS, ask, signed

MEMBERS = {"a/1.jpg": b"j1", "a/1.cls": b"c1", "a/11.jpg": b"j11", "b/1.x.png": b"", "é +": b"e"}


def matching(world, pattern, mode):
    return world.get("s.tar", f"archregx={quote(pattern)}&archmode={mode}")


@pytest.mark.parametrize(
    ("mode", "pattern", "names"),
    [
        ("regexp", r"\d\d|png$", ["a/11.jpg", "b/1.x.png"]),
        ("regexp", "^é", ["é +"]),
        ("prefix", "./a/1.", ["a/1.jpg", "a/1.cls"]),
        ("suffix", ".jpg", ["a/1.jpg", "a/11.jpg"]),
        ("substr", "/1.", ["a/1.jpg", "a/1.cls", "b/1.x.png"]),
        ("wdskey", "a/1", ["a/1.jpg", "a/1.cls"]),
        ("wdskey", "b/1.x", ["b/1.x.png"]),
    ],
)
def test_a_pattern_gives_a_tar_of_its_matches_in_order(world, mode, pattern, names):
    world.put("s.tar", tar_of(MEMBERS))
    found = members_of(matching(world, pattern, mode).served[1])
    assert list(found.items()) == [(name, MEMBERS[name]) for name in names]
    assert matching(world, "nothing", mode).error == (404, "NoSuchKey")


def test_a_regular_expression_that_never_ends_holds_up_nobody(world, monkeypatch):
    began, run = threading.Event(), patterns.subprocess.run
    monkeypatch.setattr(patterns, "REGEXP_SECONDS", 2)
    monkeypatch.setattr(patterns.subprocess, "run", lambda *a, **k: began.set() or run(*a, **k))
    world.put("s.tar", tar_of({"a" * 90: b"1"}))
    stuck = world.begin_get("s.tar", f"archregx={quote('(a+)+b')}&archmode=regexp")
    assert began.wait(30)
    assert world.get("s.tar", path("a" * 90)).body == b"1"
    answer = stuck.finish()
    assert answer.error == (400, "InvalidArgument")
    assert b"took more than 2 s" in answer.body


@pytest.mark.parametrize(
    "query",
    [
        "archregx=(&archmode=regexp",
        "archregx=a",
        "archregx=a&archmode=glob",
        "archpath=a&archregx=a&archmode=prefix",
        f"archregx={'a' * 4097}&archmode=prefix",
    ],
    ids=range(5),
)
def test_a_bad_selection_is_refused(world, query):
    world.put("s.tar", tar_of(MEMBERS))
    assert world.get("s.tar", query).error == (400, "InvalidArgument")


def test_a_selection_never_reaches_the_origin_which_would_act_on_the_whole_shard(world):
    world.put("s.tar", tar_of(MEMBERS))
    target = world.path("s.tar", path("a/1.jpg"))
    for answer in (
        world.request("DELETE", target),
        world.request("PUT", target, body=b"x"),
        world.request("GET", target + "&partNumber=1"),
        world.request("GET", target, {"If-Range": '"a"'}),
    ):
        assert answer.error == (501, "NotImplemented")
    assert world.origin.methods == []


@pytest.mark.parametrize("keys", [{}, KEYS], ids=["open", "signed"])
def test_the_lane_answers_warm_members_and_tells_them_from_their_shard(
    make_world, monkeypatch, keys
):
    world, members = make_world(keys=keys), MEMBERS | {"long": bytes(range(256)) * 2**15}
    world.put("s.tar", shard := tar_of(members))
    assert ask(world, "GET", world.path("s.tar", path("long"))).served[1] == members["long"]
    assert ask(world, "GET", world.path("s.tar")).served[1] == shard
    slow, answer_read = [], lane.answer_read
    monkeypatch.setattr(lane, "answer_read", lambda *a: slow.append(a) or answer_read(*a))
    for _ in range(3):
        for name, body in MEMBERS.items():
            assert ask(world, "GET", world.path("s.tar", path(name))).served == ("HIT", body)
    assert slow == []
    assert ask(world, "GET", world.path("s.tar", path("long"))).served[1] == members["long"]
    assert ask(world, "GET", world.path("s.tar", "archpath=")).served[1] == shard


def test_a_signature_for_one_member_does_not_fetch_another(make_world):
    world = make_world(keys=KEYS)
    world.put("s.tar", tar_of(MEMBERS))
    target = world.path("s.tar", path("a/1.jpg"))
    headers = signed(world.url, "GET", target)
    assert [world.request("GET", target, headers).body for _ in range(4)] == [b"j1"] * 4
    assert world.get("s.tar", path("a/1.cls"), headers).error == (403, "SignatureDoesNotMatch")
    assert world.get("s.tar", path("a/1.jpg")).status == 403
