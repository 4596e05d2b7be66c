"""The JSON control API: health, and bucket properties."""

import pytest

from tests.support.script import Status
from tests.support.world import SYNCHRONIZE, VALIDATE

BUILT_IN = {
    "versioning.validate_warm_get": False,
    "versioning.synchronize": False,
    "versioning.min_matches": 1,
    "versioning.max_age": 0,
    "versioning.follow_listings": True,
    "snapshot": "none",
    "checksum.validate_cold_get": True,
    "checksum.validate_warm_get": False,
    "cache_on_write": False,
    "backend_bck": "none",
}


def test_health_answers_without_asking_the_origin(world):
    assert world.request("GET", "/_/health").status == 200
    assert world.origin.calls == []


def test_a_bucket_starts_with_the_built_in_properties(world):
    assert world.props() == {
        "bucket": world.bucket,
        "props": BUILT_IN | {"versioning.enabled": False},
        "set_at_run_time": [],
    }


def test_versioning_enabled_is_the_origins_word_or_unknown(world, make_world, versioned_bucket):
    world.origin.fail(Status(403, "AccessDenied"))
    assert world.props()["props"]["versioning.enabled"] == "unknown"
    assert make_world(versioned_bucket).props()["props"]["versioning.enabled"] is True


def test_changes_add_up_and_last_until_reset_across_restarts(world):
    world.set_props(VALIDATE)
    changed = world.set_props({"versioning.max_age": 1.5})
    assert changed["props"].items() >= (VALIDATE | {"versioning.max_age": 1.5}).items()
    assert set(changed["set_at_run_time"]) == {*VALIDATE, "versioning.max_age"}
    world.restart()
    assert world.props() == changed
    reset = world.reset_props()
    assert reset["props"].items() >= BUILT_IN.items()
    assert reset["set_at_run_time"] == []
    world.restart()
    assert world.props() == reset


def test_run_time_beats_the_buckets_section_which_beats_the_files_defaults(make_world):
    name = "versioning.max_age"
    world = make_world(defaults={name: 1} | SYNCHRONIZE, buckets={"data": {name: 2}})
    assert world.props("other")["props"][name] == 1
    assert world.props()["props"].items() >= (BUILT_IN | SYNCHRONIZE | {name: 2}).items()
    assert world.set_props({name: 0})["props"][name] == 0
    assert world.reset_props()["props"][name] == 2


@pytest.mark.parametrize(
    ("bad", "hint"),
    [
        ({"versioning.synchronise": True}, "versioning.synchronize"),
        ({"versioning.synchronize": "maybe"}, "versioning.synchronize"),
        ({"versioning.synchronize": None}, "versioning.synchronize"),
        ({"versioning.min_matches": 0}, "versioning.min_matches"),
        ({"versioning.max_age": -1}, "versioning.max_age"),
        ({"versioning.max_age": [1]}, "versioning.max_age"),
        ({"versioning.enabled": True}, "read-only"),
    ],
    ids=str,
)
def test_a_bad_change_is_refused_whole_and_its_cause_named(world, bad, hint):
    response = world.props_request("PATCH", VALIDATE | bad)
    assert response.status == 400
    assert hint in response.json()["message"]
    assert world.props()["set_at_run_time"] == []


def test_a_body_that_is_not_a_json_object_is_refused(world):
    for body in (b"", b"{", b"[]", b"true", b"\xff\xfe"):
        response = world.request(
            "PATCH", "/_/api/buckets/data/props", {"Content-Type": "application/json"}, body
        )
        assert (response.status, set(response.json())) == (400, {"code", "message"})


def test_unknown_control_routes_are_refused_and_never_reach_the_origin(world):
    unknown = world.request("GET", "/_/api/nothing")
    assert (unknown.status, set(unknown.json())) == (404, {"code", "message"})
    assert world.props_request("POST", VALIDATE).status == 405
    assert world.origin.calls == []
