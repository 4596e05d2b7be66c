import json
from pathlib import Path

import pytest

KEYS = ["s-08", "s-09", "s-10", "é, x"]


@pytest.fixture
def selected(cli, world):
    for key in KEYS:
        world.put(key, b"body")

    def dry_run(*words):
        lines = cli("prefetch", *words, "--dry-run").text.splitlines()
        assert not cli("ls", "data", "--cached", "-H").text
        return sorted(line.removeprefix("fetch s3://data/").removesuffix(" (4B)") for line in lines)

    return dry_run


@pytest.mark.parametrize(
    ("words", "keys"),
    [
        (["s3://data"], KEYS),
        (["aws://data/s-0"], ["s-08", "s-09"]),
        (["data", "--prefix", "s-1"], ["s-10"]),
        (["data", "--list", "s-08, s3://data/s-10,"], ["s-08", "s-10"]),
        (["data", "--template", "s-{08..10..2}"], ["s-08", "s-10"]),
        (["s3://data/s-{09..10}"], ["s-09", "s-10"]),
    ],
)
def test_each_way_to_select(selected, words, keys):
    assert selected(*words) == keys


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_is_read_as_people_save_it(selected, encoding):
    Path("keys").write_bytes('s-08 \r\n\r\ns3://data/s-10\r\n"é, x"'.encode(encoding))
    assert selected("data", "--from-file", "keys") == ["s-08", "s-10", "é, x"]


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (b"a\n" * 5000 + b"s3://other/b", "line 5001: s3://other/b is not in s3://data"),
        (b"a\ns3://data/", "line 2: 's3://data/' names no object"),
        (b"a\n\xe9", "line 2 is not Unicode"),
        (b"\n \n", "names no key"),
    ],
    ids=["bucket", "no key", "code page", "empty"],
)
def test_a_bad_file_starts_no_job(cli, content, complaint):
    Path("keys").write_bytes(content)
    assert complaint in cli("evict", "data", "--from-file", "keys").complaint
    assert json.loads(cli("show", "job", "--json").text) == []


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["evict", "data", "--list", ""], "names no key"),
        (["evict", "data", "--from-file", "absent"], "cannot read absent"),
        (["evict", "data/a", "--list", "b"], "not by a prefix and --list"),
        (["evict", "data/a", "--prefix", "b"], "has a prefix already"),
        (["evict", "s3://"], "names no bucket"),
        (["evict", "data/\udcff"], "not UTF-8"),
        (["cp", "data/a", "other/b"], "does not rename"),
        (["cp", "data", "other", "--delete-remote"], "needs --sync"),
    ],
)
def test_a_doubtful_selection_is_refused(cli_for, closed_url, words, complaint):
    assert complaint in cli_for(closed_url)(*words).complaint
