import json

import pytest

PROPS = "bucket", "props"


@pytest.fixture
def props(warmget, world, closed_url):
    """Run `warmget bucket props`, with an HTTP proxy set that it must not use."""

    def run(*words):
        result = warmget(*PROPS, *words, WARMGET_ENDPOINT=world.url, http_proxy=closed_url)
        assert result.returncode == 0, result.stderr
        return result.stdout

    return run


def test_set_takes_both_spellings_and_changes_the_next_read(props, world):
    world.warm("key", b"old")
    world.put("key", b"newer")
    props("set", "s3://data", "versioning.validate_warm_get", "True", "versioning.min_matches=2")
    assert world.get("key").served == ("REFRESHED", b"newer")
    assert world.props()["props"]["versioning.min_matches"] == 2


def test_show_marks_what_was_set_at_run_time(props, world):
    world.set_props({"versioning.max_age": "5m"})
    lines = props("show", "aws://data/", "versioning.m").splitlines()
    assert [" ".join(line.split()) for line in lines] == [
        "PROPERTY VALUE",
        "versioning.max_age 300 (set at run time)",
        "versioning.min_matches 1",
    ]


def test_reset_forgets_what_was_set(props, world):
    before = world.props()
    world.set_props({"versioning.synchronize": True})
    assert json.loads(props("reset", "data", "--json")) == before == world.props()


def test_a_misspelt_property_is_refused_and_nothing_is_set(refusal, world):
    words = "versioning.max_age=1", "versioning.syncronize=true"
    line = refusal(*PROPS, "set", "data", *words, "--endpoint", world.url)
    assert "the nearest is versioning.synchronize" in line
    assert world.props()["set_at_run_time"] == []


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["show", "data"], "cannot reach a server at http://127.0.0.1:"),
        (["show", "s3://data/key"], "'data/key' is not a bucket's name"),
        (["show", "ftp://data"], "write s3://data"),
        (["set", "data", "versioning.synchronize"], "has no value"),
    ],
)
def test_bad_input_and_an_absent_server_get_one_line(refusal, closed_url, words, complaint):
    assert complaint in refusal(*PROPS, *words, "--endpoint", closed_url)


def test_another_kind_of_server_gets_one_line(refusal, seaweed):
    line = refusal(*PROPS, "show", "data", "--endpoint", seaweed.url)
    assert "does not answer as warmget does" in line
