"""Keys that a write names outside its path: a rename's source, and the keys of DeleteObjects."""

import pytest

RENAME = "/data/new?renameObject"
LONG = "k" * 1025


def deletion(key):
    body = b"<Delete><Object><Key>%b</Key></Object></Delete>" % key
    return "POST", "/data?delete", None, body


@pytest.mark.parametrize(
    "call",
    [
        ("PUT", RENAME, {"x-amz-rename-source": "caf\xe9"}),
        ("PUT", RENAME, {"X-Amz-Rename-Source": "/data/caf%E9"}),
        ("PUT", RENAME, {"x-amz-rename-source": "%ED%A0%80"}),
        ("PUT", RENAME, {"x-amz-rename-source": f"/data/{LONG}"}),
        ("PUT", f"{RENAME}&x-amz-rename-source=caf%E9"),
        ("PUT", f"{RENAME}&X-Amz-Rename-Source=caf%25E9"),
        ("PUT", f"{RENAME}&x-amz-rename-source={LONG}"),
        deletion(b"caf\xe9"),
        deletion(b"&#xD800;"),
        deletion(LONG.encode()),
    ],
)
def test_what_cannot_be_a_key_fails_its_own_request_alone(world, call):
    puts, refused = [], []
    for number in range(10):
        puts.append(world.send("PUT", f"/data/other-{number}", None, b"body"))
        refused.append(world.send(*call))
    assert {each.finish().status for each in refused} == {400}
    assert {each.finish().status for each in puts} == {200}
    assert len(world.origin.calls) == len(puts)


@pytest.mark.parametrize(
    ("key", "parameter"),
    [
        ("a b", "x-amz-rename-source=a%20b"),
        ("a b", "X-Amz-Rename-Source=%2Fdata%2Fa%2520b"),
        ("a%20b", "x-amz-rename-source=a%2520b"),
        ("a", "x-amz-rename-source=a&x-amz-rename-source=b"),
        pytest.param(LONG[1:], f"x-amz-rename-source=/data/{LONG[1:]}", id="longest"),
    ],
)
def test_a_rename_whose_source_is_in_the_query_drops_its_copy(world, key, parameter):
    world.warm(key, b"body")
    world.request("PUT", f"{RENAME}&{parameter}")
    assert world.get(key).cache == "MISS"
